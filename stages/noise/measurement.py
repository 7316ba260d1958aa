"""All that the pixels of one sensor tell of its noise, whatever their file's format claims."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..model import Array
from ..operators.resampling import binned
from .blocking import compression_error
from .level import measure_noise, noise_if_sharp
from .spectrum import ABOVE_ROUNDING, noise_spectrum

_MIN_SURE_SHARE = 0.01
_CLEARLY_MORE = 1.9  # a plateau counts from this many times the finest variance
_MIN_LEVELS, _MAX_LEVELS = 64, 4096
_NEAR_ROUNDING = 10  # times its variance
_SMOOTHING_ERROR = 0.9  # in steps between sample values


@dataclass(frozen=True)
class Measurement:
    """The members of `Recording` of the same names, in the units of the blocks."""

    sigma: float
    spectrum: Array
    sure_share: float
    variance: Array
    edge_error: float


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
    planes, seen = np.concatenate(blocks), np.concatenate(valid)
    step = max(step, _lattice_step(planes[seen]))
    rounding = step**2 / 12
    finest = max(measure_noise(planes, seen) ** 2, rounding)
    # Independent noise has the same level in this sum as in each channel. Shared noise has more.
    root = np.float32(blocks.shape[1] ** 0.5)
    luminance, whole = blocks.sum(1) / root, np.asarray(valid.all(1))
    found = noise_spectrum(luminance, whole, rounding)
    # Compression that leaves the noise white adds no error beyond it.
    edge_error = 0 if found.is_white else compression_error(luminance, whole, origins)
    coloured = found.plateau > _CLEARLY_MORE * finest
    plateau = max(found.plateau if coloured else finest, edge_error**2)
    variances = np.append(np.maximum(found.variances[:-1] * coloured, finest), finest)
    spectrum = variances / plateau if plateau else variances + 1
    if edge_error:  # It hides how the noise follows the level.
        variance = np.array([plateau])
    elif coloured:
        # A noise model measures the finest frequencies; binning lowers them to where noise is left.
        if finest < _NEAR_ROUNDING * rounding:
            planes, seen = binned(planes, 2), binned(seen, 2) == 1
        variance = noise_model(planes, seen)
        at_level = polyval(found.level / root, variance)
        variance = variance * plateau / at_level if at_level > 0 else np.array([plateau])
    else:
        variance = noise_model(planes, seen)
    if plateau < ABOVE_ROUNDING * rounding and not variance[1:].any():
        # No sensor is so quiet. What smoothed its noise away has left errors at the edges.
        edge_error = max(edge_error, _SMOOTHING_ERROR * step)
    sure_share = np.clip(_sure_noise(blocks, valid) / (finest**0.5 or 1), _MIN_SURE_SHARE, 1)
    return Measurement(plateau**0.5, spectrum, float(sure_share), variance, edge_error)


def _lattice_step(samples: Array) -> float:
    """The spacing of samples that were whole numbers before they were scaled; else 0."""
    levels = np.unique(samples[:: 1 + samples.size // 50_000])
    if not _MIN_LEVELS <= len(levels) <= min(_MAX_LEVELS, samples.size / 8):
        return 0
    steps = np.diff(levels) / np.diff(levels).min()
    return float(np.diff(levels).min()) if np.allclose(steps, steps.round(), atol=0.05) else 0


def _sure_noise(blocks: Array, valid: Array) -> float:
    """The standard deviation that cannot be a sharp scene's texture."""
    sure = noise_if_sharp(blocks, valid)
    if blocks.shape[1] == 3:  # colours share their texture, and not their noise
        chroma = (blocks[:, 0] - blocks[:, 2]) / 2**0.5
        sure = min(sure, noise_if_sharp(chroma, valid[:, 0] & valid[:, 2]))
    return sure
