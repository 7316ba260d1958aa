"""Finding pixels that are sharper than any blur allows: spots, tracks and whole lines.

A pixel's sharpness along a direction is its second difference there, over the sum of its height
above the median of 5 × 5 pixels and their interquartile range. It is about 0.3 on any smooth peak,
ridge or edge, and near 1 on a defect. A *spot* is sharp along all four directions, a *track* along
at least one.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from .arrays import Array
from .compiled import compiled

REACH = 36
"""Pixels beyond a place that decide whether it is a defect."""
BINS = 20
_SIGMAS = 6  # of the noise; chance would give about one such pixel in a gigapixel
_RUN, _MIN_IN_RUN = 32, 24  # a line has this many thin pixels along this length
_MIN_VARIANCE, _INTERCEPT, _GAIN, _CEILING = range(4)  # the members of `noise`
_SPOT, _TRACK, _LINES, _HEIGHT = range(4)  # and of `limits`


def find_defects(pixels: Array, noise: Array, limits: Array) -> tuple[Array, Array]:
    """Where a picture (y, x) has defects, and the histograms (2, BINS) of its features' sharpness.

    `noise` is the variance's least value, intercept and slope, and the level of saturation.
    `limits` is the sharpness above which a spot and a track are defects, whether thin rows and
    columns are, and the least height of any defect.
    """
    g = np.ascontiguousarray(np.pad(pixels.astype(np.float32, copy=False), 2, "edge"))
    noise, limits, columns = noise.astype(np.float32), limits.astype(np.float32), g.shape[1]
    found, counts = np.zeros(g.shape, bool), np.zeros((2, BINS), np.int64)
    abrupt, thin = np.zeros(g.shape, bool), np.zeros((2, *g.shape), np.int8)
    for signs, step in zip(thin, (1, columns), strict=True):
        _screen(g.ravel(), step, noise, bool(limits[_SPOT] > 1), abrupt.ravel(), signs.ravel())
    if limits[_SPOT] < 1 < limits[_TRACK]:
        margin = _noise_margin(np.sqrt(noise[_MIN_VARIANCE]), limits)
        least = float(limits[_SPOT] * limits[_HEIGHT] + margin)
        _keep_spots(g.ravel(), columns, least, abrupt.ravel())
    _examine_all(g, _flagged_indices(abrupt), noise, limits, found, counts)
    if limits[_LINES]:
        for signs, step, length in zip(thin, (columns, 1), g.shape, strict=True):
            _mark_runs(signs.ravel(), _flagged_indices(signs != 0), step, length, found.ravel())
    return found[2:-2, 2:-2], counts


def _flagged_indices(flags: Array) -> Array:
    """The flat indices of the flags that are set. Those in the padding are cleared first."""
    flags[:2] = flags[-2:] = flags[:, :2] = flags[:, -2:] = False
    return np.flatnonzero(flags)


@compiled
def _screen(
    flat: Array, step: int, noise: Array, counting: bool, abrupt: Array, thin: Array
) -> None:
    """Test the middle of every five pixels that lie `step` apart. This vectorises; few pass.

    A pixel is `abrupt` if a cubic through its neighbours predicts it hardly better than a line.
    While `counting` for the histograms, it need only stand out from the noise. `thin` is the sign
    of its offset from its neighbours, if that offset is one pixel wide.
    """
    a, b, c, d, e = flat, flat[step:], flat[2 * step :], flat[3 * step :], flat[4 * step :]
    abrupt, thin = abrupt[2 * step :], thin[2 * step :]
    half, third, three = np.float32(0.5), np.float32(1 / 3), np.float32(3)
    least, intercept, gain, sigmas = (
        noise[_MIN_VARIANCE],
        noise[_INTERCEPT],
        noise[_GAIN],
        np.float32(_SIGMAS - 1),
    )
    for i in range(len(e)):
        inner, outer = half * (b[i] + d[i]), half * (a[i] + e[i])
        sigma, offset = np.sqrt(max(least, intercept + gain * inner)), c[i] - inner
        miss, slope = abs(offset - third * (inner - outer)), abs(d[i] - b[i])
        stands_out = (abs(offset) > sigmas * sigma) & (abs(offset) > half * half * slope)
        abrupt[i] |= (miss > max(np.float32(0.6) * abs(offset), sigmas * sigma)) | (
            counting & stands_out
        )
        limit = three * (sigma + abs(inner - outer)) + slope
        thin[i] = np.int8(offset > limit) - np.int8(offset < -limit)


@compiled
def _keep_spots(flat: Array, columns: int, least: float, abrupt: Array) -> None:
    """Clear the flags of pixels that do not bend by `least`, one way, along all four directions."""
    up, row, down = flat, flat[columns:], flat[2 * columns :]
    abrupt, two, twice = abrupt[columns + 1 :], np.float32(2), np.float32(2 * least)
    for i in range(len(down) - 2):
        a, b = row[i] + row[i + 2], up[i + 1] + down[i + 1]
        c, d = up[i] + down[i + 2], up[i + 2] + down[i]
        here = two * row[i + 1]
        abrupt[i] &= (here - max(a, b, c, d) > twice) | (min(a, b, c, d) - here > twice)


@register_jitable
def _noise_margin(sigma: Any, limits: Array) -> Any:
    """A margin that keeps noise from lifting a feature over a limit; 0 if faint defects count."""
    return 0.7 * sigma * (limits[_HEIGHT] > 0)


@compiled
def _examine_all(
    g: Array, places: Array, noise: Array, limits: Array, found: Array, counts: Array
) -> None:
    near = np.empty(25, np.float32)
    for at in places:
        _examine(g, at // g.shape[1], at % g.shape[1], noise, limits, found, counts, near)


@numba.njit(inline="always")
def _examine(
    g: Array, y: int, x: int, noise: Array, limits: Array, found: Array, counts: Array, near: Array
) -> None:
    """Measure one pixel's sharpness, count it, and mark it and its spill if it is a defect."""
    here = g[y, x]
    curvatures = (
        here - (g[y, x - 1] + g[y, x + 1]) / 2,
        here - (g[y - 1, x] + g[y + 1, x]) / 2,
        here - (g[y - 1, x - 1] + g[y + 1, x + 1]) / 2,
        here - (g[y - 1, x + 1] + g[y + 1, x - 1]) / 2,
    )
    # A hot pixel's own level says nothing of the noise, but Poisson's tail is long.
    level = here - 0.75 * max(max(curvatures), 0.0) - min(min(curvatures), 0.0)
    sigma = np.sqrt(max(noise[_MIN_VARIANCE], noise[_INTERCEPT] + noise[_GAIN] * level))
    if max(max(curvatures), -min(curvatures)) < _SIGMAS * sigma:
        return
    # A defect is at least this high, which rules out most pixels before any sorting.
    min_height = max(_SIGMAS * sigma, limits[_HEIGHT])
    is_spot = max(min(curvatures), -max(curvatures)) > limits[_SPOT] * min_height
    if (
        limits[_SPOT] < 1
        and not is_spot
        and max(max(curvatures), -min(curvatures)) < limits[_TRACK] * min_height
    ):
        return
    low, median, high = _quartiles(g, y, x, near)
    height, spread = here - median, high - low
    # Beside saturated pixels, only the steep foot of a smooth peak is seen.
    if not abs(height) > _SIGMAS * sigma or high >= noise[_CEILING]:
        return
    spot, track = (
        (min(curvatures), max(curvatures)) if height > 0 else (-max(curvatures), -min(curvatures))
    )
    spot, track = spot / (abs(height) + spread), track / (abs(height) + spread)
    if abs(height) > 1.5 * _SIGMAS * sigma and np.isfinite(height + track):
        counts[0, min(max(int(spot * BINS), 0), BINS - 1)] += 1
        counts[1, min(max(int(track * BINS), 0), BINS - 1)] += 1
    margin = _noise_margin(sigma, limits) / (abs(height) + spread)
    if abs(height) > limits[_HEIGHT] and max(spot - limits[_SPOT], track - limits[_TRACK]) > margin:
        found[y, x] = True
        least = 1.5 * spread + 4 * np.sqrt(
            max(noise[_MIN_VARIANCE], noise[_INTERCEPT] + noise[_GAIN] * median)
        )
        for i in range(y - 1, y + 2):
            for j in range(x - 1, x + 2):
                found[i, j] |= (g[i, j] - median) * np.sign(height) > least


@numba.njit(inline="always")
def _quartiles(g: Array, y: int, x: int, near: Array) -> tuple[Any, Any, Any]:
    """The quartiles of the 5 × 5 pixels around (y, x), by an insertion sort without branches."""
    for n in range(25):
        value = g[y - 2 + n // 5, x - 2 + n % 5]
        for k in range(n):
            near[k], value = min(near[k], value), max(near[k], value)
        near[n] = value
    return near[6], near[12], near[18]


@compiled
def _mark_runs(signs: Array, ends: Array, step: int, length: int, found: Array) -> None:
    """Mark the run up to each of `ends` as a defective line, if most of it is offset one way.

    The arrays are flat. A line has `length` pixels, which lie `step` apart.
    """
    for end in ends:
        last = end // step % length
        start, first, total = end - last * step, max(last + 1 - _RUN, 0), 0
        for at in range(first, last + 1):
            total += signs[start + at * step]
        if abs(total) >= _MIN_IN_RUN:
            for at in range(first, min(last + 4, length)):
                found[start + at * step] = True
