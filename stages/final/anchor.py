"""Keeping a result within the noise of a frame that is sharp already."""

import numpy as np
from scipy import ndimage

from ..data_terms.least_squares import DataTerm
from ..model import Array
from ..operators.kernels import centroid

_SIDE = 15  # of the squares over which the difference is measured


def anchored(restored: Array, data: DataTerm, kernels: Array, sharp: Array, sigma: float) -> Array:
    """Give back what a prior took from the first `sharp` frame beyond its noise: a fine texture.

    Where the two differ by more, they are mixed as independent estimates would be. The noise is
    `sigma`, or what a second sharp frame proves.
    """

    def placed(frames: Array, frame: int) -> Array:
        shift = -centroid(kernels[frame, 0]).round().astype(int)
        return np.asarray(np.roll(frames[frame], shift, (-2, -1)))

    seen, known = (placed(a, sharp[0]) for a in (data.canvas.observed, data.canvas.known))

    even = data.stabiliser.forward(seen.copy())

    def distance(other: Array) -> Array:
        squares = np.square(even - data.stabiliser.forward(other.copy())).mean(0) * known
        return np.asarray(ndimage.uniform_filter(squares, _SIDE))

    proven = distance(placed(data.canvas.observed, sharp[1])) / 2 if len(sharp) > 1 else 0
    variance = np.maximum(proven, sigma**2)
    excess = 1 - variance / np.maximum(distance(restored), variance)
    return np.asarray(restored + excess.astype(np.float32) * known * (seen - restored))
