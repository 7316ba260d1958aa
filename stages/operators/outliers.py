"""Finding pixels that are sharper than any blur allows: spots, tracks and whole lines.

A pixel's sharpness along a direction is its second difference there, over the sum of its height
above the median of 5 × 5 pixels and their interquartile range. It is about 0.3 on any smooth peak,
ridge or edge, and near 1 on a defect. A *spot* is sharp along all four directions, a *track* along
at least one.
"""

import numpy as np

from .arrays import Array
from .compiled import compiled

REACH = 36
"""Pixels beyond a place that decide whether it is a defect."""
BINS = 20
_SIGMAS = 6  # of the noise; chance would give about one such pixel in a gigapixel
_RUN, _LEAST_IN_RUN = 32, 24  # a line has this many thin pixels along this length


def find_defects(pixels: Array, noise: Array, limits: Array) -> tuple[Array, Array]:
    """Where a picture (y, x) has defects, and the histograms (2, BINS) of its features' sharpness.

    `noise` is the variance's least value, intercept and slope, and the level of saturation.
    `limits` is the sharpness above which a spot and a track are defects, whether thin rows and
    columns are, and the least height of any defect.
    """
    padded = np.pad(pixels.astype(np.float32, copy=False), 2, "edge")
    found, counts = np.zeros(padded.shape, bool), np.zeros((2, BINS), np.int64)
    _mark(padded, noise.astype(np.float32), limits.astype(np.float32), found, counts)
    return found[2:-2, 2:-2], counts


@compiled
def _mark(g: Array, noise: Array, limits: Array, found: Array, counts: Array) -> None:
    rows, columns = g.shape
    suspect, thin = np.zeros(columns, np.bool_), np.zeros((2, rows, columns), np.int8)
    half, gate = np.float32(0.5), np.float32(9)
    for y in range(2, rows - 2):
        up, row, down = g[y - 1], g[y], g[y + 1]
        for i in range(columns - 4):  # a quick test, which vectorises
            here, left, right, above, below = (
                row[i + 2],
                row[i + 1],
                row[i + 3],
                up[i + 2],
                down[i + 2],
            )
            bend = max(abs(here - half * (left + right)), abs(here - half * (above + below)))
            variance = max(noise[0], noise[1] + noise[2] * min(left, right, above, below))
            slope = min(abs(left - right), abs(above - below))
            suspect[i + 2] = (bend * bend > gate * variance) & (bend > half * half * slope)
        for x in range(2, columns - 2):
            if suspect[x]:
                _examine(g, y, x, noise, limits, found, counts)
                if limits[2]:
                    thin[0, y, x] = _thin(g[y, x - 2 : x + 3], noise)
                    thin[1, y, x] = _thin(g[y - 2 : y + 3, x], noise)
                    if thin[0, y, x]:
                        _mark_run(thin[0, :, x], y, found[:, x])
                    if thin[1, y, x]:
                        _mark_run(thin[1, y], x, found[y])


@compiled
def _examine(
    g: Array, y: int, x: int, noise: Array, limits: Array, found: Array, counts: Array
) -> None:
    here = g[y, x]
    bends = (
        here - (g[y, x - 1] + g[y, x + 1]) / 2,
        here - (g[y - 1, x] + g[y + 1, x]) / 2,
        here - (g[y - 1, x - 1] + g[y + 1, x + 1]) / 2,
        here - (g[y - 1, x + 1] + g[y + 1, x - 1]) / 2,
    )
    # A hot pixel's own level says nothing of the noise, but Poisson's tail is long.
    level = here - 0.75 * max(max(bends), 0.0) - min(min(bends), 0.0)
    sigma = np.sqrt(max(noise[0], noise[1] + noise[2] * level))
    if max(max(bends), -min(bends)) < _SIGMAS * sigma:
        return
    near = np.sort(g[y - 2 : y + 3, x - 2 : x + 3].copy().ravel())
    height, spread = here - near[12], near[18] - near[6]
    # Beside saturated pixels, only the steep foot of a smooth peak is seen.
    if not abs(height) > _SIGMAS * sigma or near[18] >= noise[3]:
        return
    spot, track = (min(bends), max(bends)) if height > 0 else (-max(bends), -min(bends))
    spot, track = spot / (abs(height) + spread), track / (abs(height) + spread)
    if abs(height) > 1.5 * _SIGMAS * sigma and np.isfinite(height + track):
        counts[0, min(max(int(spot * BINS), 0), BINS - 1)] += 1
        counts[1, min(max(int(track * BINS), 0), BINS - 1)] += 1
    abrupt = _abrupt(g[y, x - 2 : x + 3], sigma) or _abrupt(g[y - 2 : y + 3, x], sigma)
    if abrupt and abs(height) > limits[3] and (spot > limits[0] or track > limits[1]):
        found[y, x] = True
        least = 1.5 * spread + 4 * np.sqrt(max(noise[0], noise[1] + noise[2] * near[12]))
        for i in range(y - 1, y + 2):
            for j in range(x - 1, x + 2):
                found[i, j] |= (g[i, j] - near[12]) * np.sign(height) > least


@compiled
def _abrupt(five: Array, sigma: float) -> bool:
    """Whether a cubic predicts the middle value hardly better than a line, unlike at a saddle."""
    inner, outer = (five[1] + five[3]) / 2, (five[0] + five[4]) / 2
    miss = abs(five[2] - inner - (inner - outer) / 3)
    return bool(miss > max(0.6 * abs(five[2] - inner), (_SIGMAS - 1) * sigma))


@compiled
def _thin(five: Array, noise: Array) -> int:
    """The sign of the middle value's offset, if its neighbours show no trace of it; else 0."""
    inner, outer = (five[1] + five[3]) / 2, (five[0] + five[4]) / 2
    sigma = np.sqrt(max(noise[0], noise[1] + noise[2] * inner))
    offset, trace = five[2] - inner, 3 * abs(inner - outer) + abs(five[3] - five[1])
    return (1 if offset > 0 else -1) * int(abs(offset) > 3 * sigma + trace)


@compiled
def _mark_run(signs: Array, last: int, found: Array) -> None:
    first = max(last + 1 - _RUN, 0)
    if abs(signs[first : last + 1].sum()) >= _LEAST_IN_RUN:
        found[first : last + 4] = True
