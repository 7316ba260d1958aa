"""The background under photon counts: the level below which the scene does not fall.

The constraint u ≥ 0 helps only if it bites at the true background.
"""

import numpy as np
from scipy import ndimage

from ..model import Array, Observation
from ..operators.resampling import cell_means, from_cells

_POOL = 5  # the side of the cubes whose means can contradict a stated level
_SIGNIFICANT = 3  # standard errors
_CELL, _CELLS_AROUND = 8, 3  # the side of a cell in pixels, and the cells on each side of it
_CELL_BIAS, _DIP_BIAS = 2.2, 3.7  # how far the least of so many normal values lies below their mean
_DEEPENING = 3  # a dark detail may be this many times deeper once it is sharp


def background_of(observation: Observation, fwhm: float) -> Array:
    """The background (...) of one channel, under a PSF whose width in pixels is `fwhm`.

    A stated level holds wherever the frames are not plainly darker. Without one, a picture's
    background is its lower envelope. A stack's envelope is haze, so it gets the level of no light.
    """
    level = observation.background
    if np.isnan(level) and len(observation.shape) == 2:
        return _lower_envelope(observation, _cell_side(fwhm))
    level = observation.no_light if np.isnan(level) else level
    means, counts = pooled_means(observation)
    ceiling = means + pooling_margin(observation, level, counts)
    return np.where(counts >= 1, np.minimum(ceiling, level), level).astype(np.float32)


def background_reach(fwhm: float) -> int:
    """The distance in pixels over which the frames affect a picture's background."""
    return (2 * _CELLS_AROUND + 2) * _cell_side(fwhm)


def pooled_means(observation: Observation) -> tuple[Array, Array]:
    """One channel's local means over all frames, and the weight of the samples in each."""
    weights = observation.weights.astype(np.float32, copy=False)
    total, counts = (
        ndimage.uniform_filter(a.sum(0), _POOL, mode="constant") * _POOL ** len(observation.shape)
        for a in (observation.samples[:, 0] * weights, weights)
    )
    return total / np.maximum(counts, np.float32(1e-6)), counts


def pooling_margin(observation: Observation, level: float, counts: Array) -> Array:
    """How far noise alone can take a pooled mean below `level`."""
    variance = observation.noise.variance(level).mean()
    return np.asarray(_SIGNIFICANT * np.sqrt(variance / np.maximum(counts, 1)))


def _cell_side(fwhm: float) -> int:
    return _CELL * max(1, round(fwhm / _CELL))


def _lower_envelope(observation: Observation, side: int) -> Array:
    """The smoothed local minimum of the means of cells, lowered where finer dips go below it.

    Cells lie on the picture's own lattice, so that tiles agree.
    """
    pixels, origin = observation.frame_mean(observation.samples)[0], observation.origin
    weights, size = np.asarray(observation.known.any(0), np.float32), 2 * _CELLS_AROUND + 1
    means = np.nan_to_num(cell_means(pixels, weights, side, origin), nan=np.inf)
    dips = _least_quarters(_despeckled(pixels), weights, side, origin, means.shape)
    floor, dip = (ndimage.minimum_filter(cells, size, mode="nearest") for cells in (means, dips))
    seen = np.isfinite(floor) & np.isfinite(dip)
    floor, dip = np.where(seen, floor, 0), np.where(seen, dip, 0)
    dark, gain = observation.noise.of_mean
    error = np.sqrt(np.maximum(dark + gain * floor, 0)) / side
    floor += _CELL_BIAS * error
    dip = np.minimum(dip + 4 * (_DIP_BIAS + 1) * error, floor)
    floor = np.maximum(floor - _DEEPENING * (floor - dip), np.minimum(dip, observation.no_light))
    total, share = (
        ndimage.uniform_filter(a, size, mode="nearest") for a in (floor * seen, seen * 1.0)
    )
    return from_cells(total / np.maximum(share, 1e-6), side, origin, pixels.shape)


def _least_quarters(
    pixels: Array, weights: Array, side: int, origin: tuple[int, ...], cells: tuple[int, ...]
) -> Array:
    """For each cell, the least mean among its 4 × 4 parts."""
    parts = cell_means(pixels, weights, side // 4, [at % side for at in origin])
    before = np.mod(origin, side) // (side // 4)
    margins = [(b, 4 * n - b - m) for b, n, m in zip(before, cells, parts.shape, strict=True)]
    parts = np.pad(np.nan_to_num(parts, nan=np.inf), margins, constant_values=np.inf)
    return np.asarray(parts.reshape(cells[0], 4, -1, 4).min((1, 3)))


def _despeckled(pixels: Array) -> Array:
    """The median of three along each axis: read noise has long tails, and a blurred dip is wide."""
    for _ in range(2):
        padded = np.pad(pixels.T, [(1, 1), (0, 0)], "reflect")
        before, here, after = padded[:-2], padded[1:-1], padded[2:]
        pixels = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    return pixels
