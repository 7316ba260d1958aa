"""Photon noise with read noise: a variance that rises along a line with the level."""

import numpy as np
from scipy import ndimage, special

from ..model import Array, Parameters, stage
from .level import measure_noise

_ORDER = 6  # of the differences; a blur leaves almost nothing of the scene in them
_LEVELS = 14  # bins of brightness
_MIN_PIXELS = 150  # at one level
_SIGNIFICANT = 4  # standard errors


@stage("photon", role="noise-model")
def photon(blocks: Array, valid: Array, settings: Parameters) -> Array:
    """Fit the intercept and the slope of variance against level; the slope is 0 unless it is clear.

    The slope is the gain. The intercept is the squared read noise less gain times offset: one
    picture cannot tell those two apart.
    """
    taps = special.binom(_ORDER, np.arange(_ORDER + 1)) * (-1) ** np.arange(_ORDER + 1)
    taps /= np.linalg.norm(taps)
    noise, level = (_filtered(blocks, line) for line in (taps, taps**2))
    all_valid = ndimage.minimum_filter(valid, len(taps), mode="constant", axes=(1, 2))
    table = _variance_by_level(level[all_valid], noise[all_valid])
    if len(table) < 3:
        return np.array([measure_noise(blocks, valid) ** 2, 0])
    levels, variances, counts = table.T
    # Neighbouring differences are alike, and no sensor follows the line exactly.
    errors, design = np.sqrt(12 / counts + 0.03**2), np.stack([levels**0, levels - levels[0]], 1)
    expected, robust_weights = variances, np.ones(len(table))
    for _ in range(8):  # iteratively reweighted least squares, with a Cauchy loss
        weights = robust_weights / (errors * expected)
        covariance = np.linalg.pinv((design.T * weights**2) @ design, rcond=1e-30, hermitian=True)
        floor, slope = covariance @ (design.T @ (weights**2 * variances))
        expected = np.maximum(floor + slope * design[:, 1], variances.min() / 2)
        robust_weights = (1 + ((variances / expected - 1) / (2 * errors)) ** 2) ** -0.5
    if floor > 0 and slope > _SIGNIFICANT * np.sqrt(abs(covariance[1, 1])):
        return np.array([floor - slope * levels[0], slope])
    return np.array([np.average(variances, weights=(robust_weights / errors / variances) ** 2), 0])


def _filtered(blocks: Array, taps: Array) -> Array:
    """Correlate each block (block, y, x) with `taps` along both axes."""
    return np.asarray(ndimage.correlate1d(ndimage.correlate1d(blocks, taps, 1), taps, 2))


def _variance_by_level(levels: Array, noise: Array) -> Array:
    """(bin, 3): the mean level, the variance and the number of pixels, from dark to bright."""
    if len(levels) < 3 * _MIN_PIXELS:
        return np.empty((0, 3))
    order = np.argsort(levels)
    levels, squares = levels[order].astype(float), noise[order].astype(float) ** 2
    # Bright pixels are few and tell the slope, so the bins shrink toward them.
    ends = len(levels) - np.geomspace(len(levels), _MIN_PIXELS, _LEVELS).astype(int)
    table = []
    for part in map(slice, ends, [*ends[1:], None]):
        own = squares[part]
        if len(own) < _MIN_PIXELS // 3:
            continue
        variance = np.quantile(own, 0.8) / 1.64  # that quantile of χ² with one degree of freedom
        for _ in range(2):  # a trimmed mean leaves out defects and sharp edges
            variance = own[own <= 12 * variance].mean()
        if variance > 0:
            table.append((levels[part].mean(), variance, len(own)))
    return np.array(table).reshape(-1, 3)
