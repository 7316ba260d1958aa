"""All that the pixels of one sensor tell of its noise, whatever their file's format claims."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..model import Array
from ..model.recording import NOISE_FREQUENCIES
from ..operators.resampling import binned
from .blocking import compression_error
from .level import measure_noise, noise_if_sharp
from .spectrum import ABOVE_ROUNDING, coloured_noise

_MIN_SURE_SHARE = 0.01
_NEAR_ROUNDING = 10  # times its variance
_SMOOTHING_ERROR = 0.9  # in steps between sample values


@dataclass(frozen=True)
class Measurement:
    """The members of `Recording` of the same names, in the units of the blocks."""

    sigma: float
    spectrum: Array
    sure_share: float
    variance: Array
    compression: float


def measure(
    blocks: Array,
    valid: Array,
    origins: Array,
    step: float,
    noise_model: Callable[[Array, Array], Array],
) -> Measurement:
    """The noise of blocks (block, c, y, x), of one channel or of red, green and blue.

    `origins` (block, 2) are their places, and `step` is the distance between two sample values.
    """
    planes, seen, rounding = np.concatenate(blocks), np.concatenate(valid), step**2 / 12
    # Independent noise has the same level in this sum as in each channel. Shared noise has more.
    root = np.float32(blocks.shape[1] ** 0.5)
    luminance, whole = blocks.sum(1) / root, np.asarray(valid.all(1))
    compression = compression_error(luminance, whole, origins)
    finest = max(measure_noise(planes, seen) ** 2, rounding)
    coloured = coloured_noise(luminance, whole, rounding)
    variances = np.full(len(NOISE_FREQUENCIES), finest)
    variances[:-1] = np.maximum(coloured.variances[:-1] if coloured else 0, finest)
    plateau = max(coloured.plateau if coloured else 0, compression**2, finest)
    spectrum = variances / plateau if plateau else variances + 1
    if compression:  # Its error follows the edges, and hides how the noise follows the level.
        variance = np.array([plateau])
    elif coloured and plateau > finest:
        # A noise model measures the finest frequencies; binning lowers them to where noise is left.
        if finest < _NEAR_ROUNDING * rounding:
            planes, seen = binned(planes, 2), binned(seen, 2) == 1
        variance = noise_model(planes, seen)
        at_level = polyval(coloured.level / root, variance)
        variance = variance * plateau / at_level if at_level > 0 else np.array([plateau])
    else:
        variance = noise_model(planes, seen)
    if plateau < ABOVE_ROUNDING * rounding and not variance[1:].any():
        # No sensor is so quiet. What smoothed its noise away has left errors at the edges.
        compression = max(compression, _SMOOTHING_ERROR * step)
    sure_share = np.clip(_sure_noise(blocks, valid) / (finest**0.5 or 1), _MIN_SURE_SHARE, 1)
    return Measurement(plateau**0.5, spectrum, float(sure_share), variance, compression)


def _sure_noise(blocks: Array, valid: Array) -> float:
    """The standard deviation that cannot be a sharp scene's texture."""
    sure = noise_if_sharp(blocks, valid)
    if blocks.shape[1] == 3:  # colours share their texture, and not their noise
        chroma = (blocks[:, 0] - blocks[:, 2]) / 2**0.5
        sure = min(sure, noise_if_sharp(chroma, valid[:, 0] & valid[:, 2]))
    return sure
