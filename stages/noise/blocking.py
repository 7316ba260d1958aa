"""The error of JPEG compression, from the steps that it leaves between its blocks."""

import numpy as np

from ..model import Array

_BLOCK = 8
_SIGNIFICANT = 3  # the excess at the blocks' borders, over the spread of the power inside them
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
        # A few strong edges must not decide.
        squares = np.where(seen, np.minimum(squares, np.quantile(squares[seen][::7], 0.99)), 0)
        total, count = (
            np.bincount(phases.ravel(), a.sum(3 - axis).ravel()) for a in (squares, seen)
        )
        power = total / np.maximum(count, 1)
        # A step raises the third differences on both sides of it, too.
        inside = np.roll(power, -power.argmax())[2:-1]
        excess.append(power.max() - inside.mean())
        if excess[-1] <= _SIGNIFICANT * np.ptp(inside):
            return 0
    return float(_ERROR_PER_STEP * np.sqrt(np.mean(excess)))
