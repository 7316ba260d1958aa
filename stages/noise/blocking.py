"""The error of JPEG compression, from the steps that it leaves between its blocks."""

import numpy as np

from ..model import Array

_BLOCK = 8
# The power at the blocks' borders must exceed all inside them by this share, or so many spreads.
_PLAIN_EXCESS, _SPREADS = 0.25, 2.5
_ERROR_PER_STEP = 0.29  # measured against uncompressed pictures, at qualities from 75 to 92


def compression_error(planes: Array, valid: Array, origins: Array) -> float:
    """The error's standard deviation; 0 if the pixels show no grid of blocks.

    Flat areas cannot tell this error, which is largest at edges. `planes` is (block, y, x), and
    `origins` (block, 2) places them in the picture.
    """
    excess = []
    for axis in (1, 2):
        squares = np.diff(np.where(valid, planes, np.nan), 3, axis) ** 2
        phases = (origins[:, axis - 1, None] + np.arange(squares.shape[axis])) % _BLOCK
        seen = np.isfinite(squares)
        if squares.shape[axis] < 4 * _BLOCK or not seen.any():
            return 0
        # The grid is plainest in smooth areas. The error is measured at most edges too.
        smooth, most = (
            _mean_by_phase(np.minimum(squares, limit), phases, axis)
            for limit in np.quantile(squares[seen][::7], [0.7, 0.99])
        )
        # A step raises the third differences on both sides of it, too.
        border = smooth.argmax()
        inside = (border + np.arange(2, _BLOCK - 1)) % _BLOCK
        margin = min(_PLAIN_EXCESS * smooth[inside].max(), _SPREADS * np.ptp(smooth[inside]))
        if smooth[border] <= smooth[inside].max() + margin:
            return 0
        excess.append(max(most[border] - most[inside].mean(), 0))
    return float(_ERROR_PER_STEP * np.sqrt(np.mean(excess)))


def _mean_by_phase(values: Array, phases: Array, axis: int) -> Array:
    """The mean of the finite values (block, y, x) at each place within a block along `axis`."""
    sums = np.nansum(values, 3 - axis), np.isfinite(values).sum(3 - axis)
    total, count = (np.bincount(phases.ravel(), each.ravel()) for each in sums)
    return np.asarray(total / np.maximum(count, 1))
