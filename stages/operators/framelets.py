"""The undecimated transform by piecewise linear B-spline framelets, on a periodic canvas."""

import numpy as np

from .arrays import Array
from .compiled import compiled

_QUARTER, _HALF, _SLOPE = np.float32(0.25), np.float32(0.5), np.float32(np.sqrt(2) / 4)


def analyse(picture: Array, levels: int) -> Array:
    """The coefficients (8·levels + 1, y, x) of a float32 picture; the low-pass band is first."""
    bands = np.empty((8 * levels + 1, *picture.shape), np.float32)
    for level in range(levels):
        # Each level writes its low-pass band where the next one's last band will be.
        first = 8 * (levels - 1 - level)
        _split(picture, 2**level, bands[first : first + 9])
        picture = bands[first].copy()
    return bands


def synthesise(bands: Array) -> Array:
    """The adjoint of `analyse`. The frame is tight, so it is also its inverse."""
    levels = len(bands) // 8
    picture: Array = bands[0]
    for index in range(levels):
        details = bands[8 * index + 1 : 8 * index + 9]
        picture = _merge(picture, details, 2 ** (levels - 1 - index))
    return picture


@compiled
def _wrap_ends(lines: Array, gap: int) -> None:
    """Fill `gap` values at both ends of each line with those of the other end."""
    length = lines.shape[1] - 2 * gap
    for i in range(len(lines)):
        for x in range(gap):
            lines[i, x] = lines[i, length + x]
            lines[i, length + gap + x] = lines[i, gap + x]


@compiled
def _split(picture: Array, gap: int, bands: Array) -> None:
    """Filter by [1, 2, 1]/4, [1, 0, −1]·√2/4 and [−1, 2, −1]/4 along both axes, `gap` apart."""
    rows, columns = picture.shape
    lines = np.empty((3, columns + 2 * gap), np.float32)
    for y in range(rows):
        above, below = picture[(y - gap) % rows], picture[(y + gap) % rows]
        _split_line(above, picture[y], below, lines[0, gap:], lines[1, gap:], lines[2, gap:])
        _wrap_ends(lines, gap)
        for i in range(3):
            low, middle, high = bands[3 * i, y], bands[3 * i + 1, y], bands[3 * i + 2, y]
            _split_line(lines[i, :columns], lines[i, gap:], lines[i, 2 * gap :], low, middle, high)


@compiled
def _split_line(
    before: Array, here: Array, after: Array, low: Array, middle: Array, high: Array
) -> None:
    for x in range(len(before)):
        centre, sides = _HALF * here[x], _QUARTER * (before[x] + after[x])
        low[x], high[x] = centre + sides, centre - sides
        middle[x] = _SLOPE * (after[x] - before[x])


@compiled
def _merge(low: Array, details: Array, gap: int) -> Array:
    """The adjoint of `_split`, from the low-pass band and the eight others."""
    rows, columns = low.shape
    picture = np.empty_like(low)
    lines = np.empty((3, columns + 2 * gap), np.float32)
    for y in range(rows):
        above, below = (y - gap) % rows, (y + gap) % rows
        for j in range(3):
            smooth, slope, curve = details[j - 1] if j else low, details[j + 2], details[j + 5]
            line = lines[j, gap:]
            for x in range(columns):
                sides = smooth[above, x] + smooth[below, x] - curve[above, x] - curve[below, x]
                line[x] = _HALF * (smooth[y, x] + curve[y, x]) + _QUARTER * sides
                line[x] += _SLOPE * (slope[above, x] - slope[below, x])
        _wrap_ends(lines, gap)
        left, here, right = lines, lines[:, gap:], lines[:, 2 * gap :]
        for x in range(columns):
            sides = left[0, x] + right[0, x] - left[2, x] - right[2, x]
            picture[y, x] = _HALF * (here[0, x] + here[2, x]) + _QUARTER * sides
            picture[y, x] += _SLOPE * (left[1, x] - right[1, x])
    return picture
