"""Keeping a result within the noise of a frame that is sharp already."""

import numpy as np
from scipy import ndimage

from ..data_terms.least_squares import DataTerm
from ..model import Array
from ..operators.kernels import centroid

_SIDE = 15  # of the squares over which the difference is measured


def anchored(restored: Array, data: DataTerm, frame: int, kernel: Array, sigma: float) -> Array:
    """Give back what a prior took from a sharp frame beyond its noise `sigma`: a fine texture.

    Where the two differ by more, they are mixed as independent estimates would be.
    """
    shift = -centroid(kernel).round().astype(int)
    seen, known = (
        np.roll(a[frame], shift, (-2, -1)) for a in (data.canvas.observed, data.canvas.known)
    )
    even = data.stabiliser.forward
    squares = np.square(even(seen.copy()) - even(restored.copy())).mean(0) * known
    excess = 1 - sigma**2 / np.maximum(ndimage.uniform_filter(squares, _SIDE), sigma**2)
    return np.asarray(restored + excess.astype(np.float32) * known * (seen - restored))
