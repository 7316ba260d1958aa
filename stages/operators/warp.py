"""Resampling a frame under a projective transform of (row, column)."""

import numpy as np

from .arrays import Array
from .compiled import compiled

REACH = 2
"""Pixels that the interpolation reads beyond a position."""
_SHARPNESS = -0.6  # of Keys' cubic: a flatter pass band than the usual -0.5


def translation(rows: float, columns: float) -> Array:
    return np.array([[1, 0, rows], [0, 1, columns], [0, 0, 1]], float)


def recentred(transforms: Array, rows: int, columns: int) -> Array:
    """The same transforms, once `rows` and `columns` are added to all coordinates."""
    return np.asarray(translation(rows, columns) @ transforms @ translation(-rows, -columns))


def project(transform: Array, points: Array) -> Array:
    """The points (n, 2) under a projective transform."""
    moved = points @ transform[:, :2].T + transform[:, 2]
    return np.asarray(moved[:, :2] / moved[:, 2:])


def corners(rows: slice, columns: slice) -> Array:
    ys, xs = (rows.start, rows.stop - 1), (columns.start, columns.stop - 1)
    return np.array([(y, x) for y in ys for x in xs], float)


def warp(
    pixels: Array, known: Array, transform: Array, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """Sample pixels (c, y, x) where `transform` takes each pixel of a grid of `shape`.

    Also gives where the samples are known. Outside the frame, its edge is repeated.
    """
    shift = transform[:2, 2].round().astype(int)
    if np.array_equal(transform, translation(*shift)):
        return _shifted(pixels, known, shift, shape)
    result, covered = np.empty((len(pixels), *shape), np.float32), np.empty(shape, bool)
    _resample(np.ascontiguousarray(pixels), np.ascontiguousarray(known), transform, result, covered)
    return result, covered


def _shifted(
    pixels: Array, known: Array, shift: Array, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """`warp` for a shift by whole pixels, which needs no interpolation."""
    rows, columns = (np.arange(n) + start for n, start in zip(shape, shift, strict=True))
    y, x = rows.clip(0, known.shape[0] - 1), columns.clip(0, known.shape[1] - 1)
    inside = np.outer(y == rows, x == columns)
    if inside[0, 0] and inside[-1, -1]:
        box = np.s_[y[0] : y[-1] + 1, x[0] : x[-1] + 1]
        return pixels[:, box[0], box[1]], known[box]
    return pixels.take(y, 1).take(x, 2), known.take(y, 0).take(x, 1) & inside


@compiled
def _cubic(part: float) -> tuple[float, float, float, float]:
    """The weights of the four pixels around a position whose fractional part is `part`."""
    rest = 1 - part
    before, after = _SHARPNESS * part * rest * rest, _SHARPNESS * rest * part * part
    near = ((_SHARPNESS + 2) * part - (_SHARPNESS + 3)) * part * part + 1
    return before, near, 1 - before - near - after, after


@compiled
def _resample(pixels: Array, known: Array, m: Array, result: Array, covered: Array) -> None:
    """Fill `result` and `covered` by bicubic interpolation under the 3 × 3 transform `m`."""
    last_y, last_x = known.shape[0] - 1, known.shape[1] - 1
    for i in range(result.shape[1]):
        for j in range(result.shape[2]):
            depth = 1 / (m[2, 0] * i + m[2, 1] * j + m[2, 2])
            y = (m[0, 0] * i + m[0, 1] * j + m[0, 2]) * depth
            x = (m[1, 0] * i + m[1, 1] * j + m[1, 2]) * depth
            inside = -0.01 <= y <= last_y + 0.01 and -0.01 <= x <= last_x + 0.01
            y, x = min(max(y, 0.0), last_y), min(max(x, 0.0), last_x)
            top, left = int(y), int(x)
            down, across = _cubic(y - top), _cubic(x - left)
            ys = max(top - 1, 0), top, min(top + 1, last_y), min(top + 2, last_y)
            x0, x2, x3 = max(left - 1, 0), min(left + 1, last_x), min(left + 2, last_x)
            near = known[top, left] & known[top, x2] & known[ys[2], left] & known[ys[2], x2]
            covered[i, j] = inside and near
            for c in range(len(pixels)):
                total = 0.0
                for k in range(4):
                    row = ys[k]
                    outer = across[0] * pixels[c, row, x0] + across[3] * pixels[c, row, x3]
                    inner = across[1] * pixels[c, row, left] + across[2] * pixels[c, row, x2]
                    total += down[k] * (outer + inner)
                result[c, i, j] = total
