"""Finding a blurred part of a picture that is otherwise sharp, without knowing its PSF.

Along its direction, a blur removes the second derivative at a fine scale and spares the gradient
at a coarse one. The local ratio of their energies, in the direction where it is least, measures
sharpness. Flat areas and straight edges prove no blur, so a floor keeps their ratio high.
"""

from math import ceil

import numpy as np
from scipy import ndimage

from ..model import Array, Frames
from ..model.sampling import overview
from ..operators.boxes import Box, grown
from ..operators.resampling import binned

MAX_PIXELS = 64_000_000
"""A larger picture is not searched, since that would read all of it once more."""
_OVERVIEW_PIXELS = 1_500_000
_FINE, _COARSE, _WINDOW = 0.8, 2.5, 3  # Gaussian σ: two in pixels, and the window's in cells
_CELL, _DIRECTIONS = 4, 8
_STRAIGHT_EDGE, _FLAT = 0.03, 3e-5  # the floor: shares of the gradient's energy, and of the range²
_BLURRED, _SOFT, _SHARP = 0.7, 1.1, 2  # limits of the ratio
_MIN_CELLS = 60
_MARGIN = 4  # in cells: sharp surroundings hide the rim of a blurred part


def blurred_part(frames: Frames) -> Box | None:
    """The rectangle around the most detailed blurred part, if another part is sharp."""
    recording, (_, rows, columns) = frames.recording, frames.shape
    factor = ceil((rows * columns / _OVERVIEW_PIXELS) ** 0.5)
    if min(rows, columns) < factor * _CELL or rows * columns > MAX_PIXELS:
        return None
    # Under a camera's tone curve, shadows have as much contrast as lights.
    as_stored = frames.recorded(gamma=np.ones_like(recording.gamma))
    grey, known = overview(as_stored, 0, (slice(0, rows), slice(0, columns)), factor)
    ratio, contrast = _sharpness(grey)
    usable = ndimage.minimum_filter(binned(known, _CELL) > 0.99, 2 * _WINDOW + 1)
    if np.count_nonzero(usable & (ratio > _SHARP) & (contrast > 5 * _FLAT)) < _MIN_CELLS:
        return None
    labels, count = ndimage.label(usable & (ratio < _SOFT))
    cores = labels[ratio < _BLURRED]
    large = np.bincount(cores, minlength=count + 1) >= _MIN_CELLS
    detail = (np.bincount(cores, contrast[ratio < _BLURRED], count + 1) * large)[1:]
    if not detail.any():
        return None
    step, cells = factor * _CELL, ndimage.find_objects(labels)[detail.argmax()]
    down, across = (slice(span.start * step, span.stop * step) for span in cells)
    return grown((down, across), _MARGIN * step, frames.shape)


def _sharpness(grey: Array) -> tuple[Array, Array]:
    """For each cell, the least ratio over all directions, and the coarse gradient's energy."""
    yy, yx, xx = (ndimage.gaussian_filter(grey, _FINE, order) for order in ((2, 0), (1, 1), (0, 2)))
    y, x = (ndimage.gaussian_filter(grey, _COARSE, order) for order in ((1, 0), (0, 1)))

    def energy(values: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter(binned(values**2, _CELL), _WINDOW))

    contrast, ratios = energy(y) + energy(x), []
    floor = _STRAIGHT_EDGE * contrast + _FLAT
    for angle in np.arange(_DIRECTIONS, dtype=np.float32) * np.pi / _DIRECTIONS:
        sin, cos = np.sin(angle), np.cos(angle)
        fine = energy(sin**2 * yy + 2 * sin * cos * yx + cos**2 * xx)
        ratios.append((fine + floor) / (energy(sin * y + cos * x) + 1e-12))
    return np.min(ratios, 0), contrast
