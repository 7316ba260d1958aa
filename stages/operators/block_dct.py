"""Shrinking the 8 × 8 DCT coefficients of a periodic picture.

Blocks that lie side by side are transformed together, one in each lane of a buffer laid out as
(row, column, lane), so that every loop runs over adjacent memory and vectorises.
"""

import numba
import numpy as np
from numba import uint64

from .arrays import Array
from .compiled import compiled

SIDE = 8
_LANES = 32
_ROW = SIDE * _LANES
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = np.cos(np.arange(1, 8) * np.pi / 16).astype(np.float32) / 2
_CONTEXT = np.float32(0.35)  # the weight of each neighbouring frequency
_ONE = np.float32(1)
_GRIDS = np.array([(0, 0), (4, 4), (2, 6), (6, 2), (1, 3), (5, 7), (3, 1), (7, 5)])


def grid_offsets(count: int, iteration: int) -> Array:
    """(grid, 2): block grids that lie far apart, and elsewhere in each iteration."""
    shift = 3 * iteration, 5 * iteration + iteration // 2 * 2
    return np.asarray(np.add(_GRIDS[:count], shift) % SIDE)


def shrink_blocks(pixels: Array, threshold: float, offsets: Array) -> None:
    """Damp coefficients below about `threshold`, and average over block grids at `offsets`.

    `pixels` (y, x) is float32 with sides that are multiples of 8, and is changed in place.
    `offsets` is (grid, 2), from 0 to 7.
    """
    rows, columns = pixels.shape
    blocks = columns // SIDE
    phases = np.zeros((rows, SIDE, -(-blocks // _LANES) * _LANES + 1), np.float32)
    sums = np.zeros_like(phases)
    _split_phases(pixels, phases)
    _shrink(phases, sums, blocks, offsets, np.float32(threshold**-2))
    _join_phases(sums, np.float32(1 / len(offsets)), pixels)


@compiled
def _split_phases(pixels: Array, phases: Array) -> None:
    """Rearrange (y, x) as (y, x mod 8, block), and repeat the first block at the end."""
    blocks = pixels.shape[1] // SIDE
    for y in range(len(pixels)):
        for block in range(blocks):
            for phase in range(SIDE):
                phases[y, phase, block] = pixels[y, uint64(block * SIDE + phase)]
        for phase in range(SIDE):
            phases[y, phase, blocks] = pixels[y, phase]


@compiled
def _join_phases(phases: Array, factor: np.float32, pixels: Array) -> None:
    """The adjoint of `_split_phases`, times `factor`."""
    blocks = pixels.shape[1] // SIDE
    for y in range(len(pixels)):
        for phase in range(SIDE):
            phases[y, phase, 0] += phases[y, phase, blocks]
        for block in range(blocks):
            for phase in range(SIDE):
                pixels[y, uint64(block * SIDE + phase)] = factor * phases[y, phase, block]


@compiled
def _shrink(phases: Array, sums: Array, blocks: int, offsets: Array, precision: np.float32) -> None:
    """Add the shrunk blocks of every grid to `sums`. `precision` is 1 / threshold²."""
    buffer = np.empty(SIDE * _ROW, np.float32)
    energy = np.zeros((SIDE + 2) * _ROW, np.float32)
    for top in range(0, len(phases), SIDE):
        for grid in range(len(offsets)):
            y, x = top + offsets[grid, 0], offsets[grid, 1]
            for first in range(0, blocks, _LANES):
                _gather(phases, y, x, first, buffer)
                _transform(buffer)
                _damp(buffer, energy, precision)
                _transform_back(buffer)
                _scatter(buffer, y, x, first, min(_LANES, blocks - first), sums)


@compiled
def _gather(phases: Array, y: int, x: int, first: int, buffer: Array) -> None:
    # Unsigned indices spare numba's check for negative ones, which would stop vectorising.
    for i in range(SIDE):
        row = uint64((y + i) % len(phases))
        for j in range(SIDE):
            phase, start = uint64((x + j) % SIDE), uint64(first + (x + j) // SIDE)
            at = uint64(i * _ROW + j * _LANES)
            for lane in range(_LANES):
                buffer[at + uint64(lane)] = phases[row, phase, start + uint64(lane)]


@compiled
def _scatter(buffer: Array, y: int, x: int, first: int, lanes: int, sums: Array) -> None:
    for i in range(SIDE):
        row = uint64((y + i) % len(sums))
        for j in range(SIDE):
            phase, start = uint64((x + j) % SIDE), uint64(first + (x + j) // SIDE)
            at = uint64(i * _ROW + j * _LANES)
            for lane in range(lanes):
                sums[row, phase, start + uint64(lane)] += buffer[at + uint64(lane)]


@compiled
def _damp(buffer: Array, energy: Array, precision: np.float32) -> None:
    """A smooth threshold, lowered where neighbouring frequencies are strong. The mean stays."""
    for at in range(_LANES, SIDE * _ROW):
        energy[_ROW + at] = buffer[at] * buffer[at] * precision
    for k in range(1, SIDE * SIDE):
        left, right = np.float32(k % SIDE > 0), np.float32(k % SIDE < SIDE - 1)
        for lane in range(_LANES):
            at = k * _LANES + lane
            beside = left * energy[at + _ROW - _LANES] + right * energy[at + _ROW + _LANES]
            context = _CONTEXT * (energy[at] + energy[at + 2 * _ROW] + beside)
            strength = energy[at + _ROW] + _ONE - _ONE / (_ONE + context)
            buffer[at] -= buffer[at] / (_ONE + strength * strength)


@compiled
def _transform(buffer: Array) -> None:
    for at in range(_ROW):
        _dct(buffer, at, _ROW)
    for row in range(SIDE):
        for lane in range(_LANES):
            _dct(buffer, row * _ROW + lane, _LANES)


@compiled
def _transform_back(buffer: Array) -> None:
    for at in range(_ROW):
        _idct(buffer, at, _ROW)
    for row in range(SIDE):
        for lane in range(_LANES):
            _idct(buffer, row * _ROW + lane, _LANES)


@numba.njit(inline="always")
def _dct(b: Array, at: int, step: int) -> None:
    """The orthonormal DCT-II of eight values, in place, through their even and odd parts."""
    x0, x1, x2, x3 = b[at], b[at + step], b[at + 2 * step], b[at + 3 * step]
    x4, x5, x6, x7 = b[at + 4 * step], b[at + 5 * step], b[at + 6 * step], b[at + 7 * step]
    e0, e1, e2, e3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4
    o0, o1, o2, o3 = x0 - x7, x1 - x6, x2 - x5, x3 - x4
    b[at] = _C4 * (e0 + e3 + e1 + e2)
    b[at + 2 * step] = _C2 * (e0 - e3) + _C6 * (e1 - e2)
    b[at + 4 * step] = _C4 * (e0 + e3 - e1 - e2)
    b[at + 6 * step] = _C6 * (e0 - e3) - _C2 * (e1 - e2)
    b[at + step] = _C1 * o0 + _C3 * o1 + _C5 * o2 + _C7 * o3
    b[at + 3 * step] = _C3 * o0 - _C7 * o1 - _C1 * o2 - _C5 * o3
    b[at + 5 * step] = _C5 * o0 - _C1 * o1 + _C7 * o2 + _C3 * o3
    b[at + 7 * step] = _C7 * o0 - _C5 * o1 + _C3 * o2 - _C1 * o3


@numba.njit(inline="always")
def _idct(b: Array, at: int, step: int) -> None:
    x0, x1, x2, x3 = b[at], b[at + step], b[at + 2 * step], b[at + 3 * step]
    x4, x5, x6, x7 = b[at + 4 * step], b[at + 5 * step], b[at + 6 * step], b[at + 7 * step]
    outer, inner = _C2 * x2 + _C6 * x6, _C6 * x2 - _C2 * x6
    e0, e3 = _C4 * (x0 + x4) + outer, _C4 * (x0 + x4) - outer
    e1, e2 = _C4 * (x0 - x4) + inner, _C4 * (x0 - x4) - inner
    o0 = _C1 * x1 + _C3 * x3 + _C5 * x5 + _C7 * x7
    o1 = _C3 * x1 - _C7 * x3 - _C1 * x5 - _C5 * x7
    o2 = _C5 * x1 - _C1 * x3 + _C7 * x5 + _C3 * x7
    o3 = _C7 * x1 - _C5 * x3 + _C3 * x5 - _C1 * x7
    b[at], b[at + 7 * step] = e0 + o0, e0 - o0
    b[at + step], b[at + 6 * step] = e1 + o1, e1 - o1
    b[at + 2 * step], b[at + 5 * step] = e2 + o2, e2 - o2
    b[at + 3 * step], b[at + 4 * step] = e3 + o3, e3 - o3
