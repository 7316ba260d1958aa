"""Keeping a result within the noise of a frame that is sharp already."""

import numpy as np
from scipy import ndimage

from ..data_terms.counted import Counted
from ..data_terms.least_squares import DataTerm
from ..model import Array, Window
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
    return _mixed(restored, seen, known, distance(restored) / np.maximum(proven, sigma**2))


def anchored_counts(restored: Array, window: Window) -> Array:
    """The same for the photon counts (c, y, x) of a single frame that is sharp."""
    seen, known = window["value"].values[0], window["known"].values[0]
    modelled = [Counted(window.isel(c=c)).variance(plane)[0] for c, plane in enumerate(restored)]
    variance = np.stack(modelled) * window["sure_share"].values[0, :, None, None] ** 2
    squares = np.square(restored - seen) / variance * known
    return _mixed(restored, seen, known, ndimage.uniform_filter(squares, _SIDE, axes=(1, 2)))


def _mixed(restored: Array, seen: Array, known: Array, distance: Array) -> Array:
    """`distance` is their mean squared difference, in variances of the noise."""
    excess = 1 - 1 / np.maximum(distance, 1)
    return np.asarray(restored + excess.astype(np.float32) * known * (seen - restored))
