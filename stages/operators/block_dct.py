"""Shrinking the 8 × 8 DCT coefficients of a periodic picture.

Blocks that lie side by side are transformed together, one in each lane. For that, each line of
pixels is rearranged into its eight phases: (x mod 8, block). Only the lines in work are held so.
"""

from typing import Any

import numpy as np
from numba import uint64

from .arrays import Array
from .compiled import compiled, inlined
from .lanes import LANES, load, store

SIDE = 8
Eight = tuple[Any, ...]
# A block's coefficients lie in rows of a buffer, with a rim of zeros around them.
_ROW = (SIDE + 1) * LANES
_FIRST, _END = _ROW, (SIDE + 1) * _ROW
_ALONG, _DOWN = tuple(range(0, SIDE * LANES, LANES)), tuple(range(_FIRST, _END, _ROW))
_C1, _C2, _C3, _C4, _C5, _C6, _C7 = np.cos(np.arange(1, 8) * np.pi / 16).astype(np.float32) / 2
_CONTEXT = np.float32(0.35)  # the weight of each neighbouring frequency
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
    blocks = pixels.shape[1] // SIDE
    width = (blocks // LANES + 2) * LANES
    phases, sums = np.zeros((2, 3 * SIDE * SIDE * width), np.float32)
    # The first strip of lines stays until the last wraps onto it; the others take turns.
    lines = np.arange(len(pixels) + SIDE) % len(pixels)
    starts = np.where(lines < SIDE, lines, SIDE + lines % (2 * SIDE)) * SIDE * width
    present = (np.arange(width) < LANES + blocks).astype(np.float32)
    work = np.zeros((2, (SIDE + 2) * _ROW), np.float32)
    _shrink(pixels, offsets, np.float32(threshold**-2), starts, present, phases, sums, *work)


@compiled
def _shrink(
    pixels: Array,
    offsets: Array,
    precision: np.float32,
    starts: Array,
    present: Array,
    phases: Array,
    sums: Array,
    buffer: Array,
    energy: Array,
) -> None:
    """`precision` is 1 / threshold², and `present` is 1 for a first set of lanes and each block.

    Line y begins at `starts[y]` in `phases`, and in the `sums` of all grids.
    """
    rows, width, share = len(pixels), len(present), np.float32(1 / len(offsets))
    for top in range(-SIDE, rows + SIDE, SIDE):
        for y in range(top + SIDE, min(top + 2 * SIDE, rows)):
            _split(pixels, y, phases, sums, starts[y], width)
        for grid in range(len(offsets) if 0 <= top < rows else 0):
            lines, left = starts[top + offsets[grid, 0] :], offsets[grid, 1]
            for first in range(0, pixels.shape[1] // SIDE, LANES):
                for x in range(SIDE):
                    at = (left + x) % SIDE * width + first + (left + x) // SIDE
                    _store(buffer, _DOWN, x * LANES, _dct(_load(phases, lines, at)))
                _shrink_rows(buffer, energy, precision, load(present, 0))
                kept = load(present, LANES + first)
                for x in range(SIDE):
                    at = (left + x) % SIDE * width + first + (left + x) // SIDE
                    column = _idct(_load(buffer, _DOWN, x * LANES))
                    for y in range(SIDE):
                        place = lines[y] + at
                        store(sums, place, load(sums, place) + column[y] * kept)
        for y in range(top, top + SIDE if top > 0 else top):
            _join(sums, starts[y], width, share, pixels, y % rows)


@inlined
def _split(pixels: Array, y: int, phases: Array, sums: Array, start: int, width: int) -> None:
    """Rearrange a line into its phases, with the first block again at the end. Clear its sums."""
    blocks = pixels.shape[1] // SIDE
    for phase in range(SIDE):
        first = start + phase * width
        for block in range(blocks):
            phases[uint64(first + block)] = pixels[y, uint64(block * SIDE + phase)]
        phases[first + blocks] = pixels[y, phase]
    for at in range(start, start + SIDE * width):
        sums[uint64(at)] = 0


@inlined
def _join(sums: Array, start: int, width: int, factor: np.float32, pixels: Array, y: int) -> None:
    """The adjoint of that rearrangement, times `factor`."""
    blocks = pixels.shape[1] // SIDE
    for first in range(start, start + SIDE * width, width):
        sums[first] += sums[first + blocks]
    for block in range(blocks):
        for phase in range(SIDE):
            value = sums[uint64(start + phase * width + block)]
            pixels[y, uint64(block * SIDE + phase)] = factor * value


@inlined
def _shrink_rows(buffer: Array, energy: Array, precision: np.float32, one: Any) -> None:
    """Transform the rows, apply a smooth threshold, and transform them back.

    The threshold is lower where neighbouring frequencies are strong, and the mean stays.
    """
    for row in range(_FIRST, _END, _ROW):
        _store(buffer, _ALONG, row, _dct(_load(buffer, _ALONG, row)))
        for at in range(row + LANES * (row == _FIRST), row + SIDE * LANES, LANES):
            store(energy, at, load(buffer, at) * load(buffer, at) * precision)
    for row in range(_FIRST, _END, _ROW):
        for at in range(row + LANES * (row == _FIRST), row + SIDE * LANES, LANES):
            beside = load(energy, at - LANES) + load(energy, at + LANES)
            context = (load(energy, at - _ROW) + load(energy, at + _ROW) + beside) * _CONTEXT
            strength = load(energy, at) + one - one / (one + context)
            value = load(buffer, at)
            store(buffer, at, value - value / (one + strength * strength))
    for row in range(_FIRST, _END, _ROW):
        _store(buffer, _ALONG, row, _idct(_load(buffer, _ALONG, row)))


@inlined
def _load(array: Array, places: Any, at: int) -> Eight:
    return (
        load(array, at + places[0]),
        load(array, at + places[1]),
        load(array, at + places[2]),
        load(array, at + places[3]),
        load(array, at + places[4]),
        load(array, at + places[5]),
        load(array, at + places[6]),
        load(array, at + places[7]),
    )


@inlined
def _store(array: Array, places: Any, at: int, values: Eight) -> None:
    for k in range(SIDE):
        store(array, at + places[k], values[k])


@inlined
def _dct(values: Eight) -> Eight:
    """The orthonormal DCT-II, through the even and odd parts."""
    x0, x1, x2, x3, x4, x5, x6, x7 = values
    e0, e1, e2, e3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4
    o0, o1, o2, o3 = x0 - x7, x1 - x6, x2 - x5, x3 - x4
    return (
        ((e0 + e3) + (e1 + e2)) * _C4,
        o0 * _C1 + o1 * _C3 + o2 * _C5 + o3 * _C7,
        (e0 - e3) * _C2 + (e1 - e2) * _C6,
        o0 * _C3 - o1 * _C7 - o2 * _C1 - o3 * _C5,
        ((e0 + e3) - (e1 + e2)) * _C4,
        o0 * _C5 - o1 * _C1 + o2 * _C7 + o3 * _C3,
        (e0 - e3) * _C6 - (e1 - e2) * _C2,
        o0 * _C7 - o1 * _C5 + o2 * _C3 - o3 * _C1,
    )


@inlined
def _idct(values: Eight) -> Eight:
    x0, x1, x2, x3, x4, x5, x6, x7 = values
    outer, inner = x2 * _C2 + x6 * _C6, x2 * _C6 - x6 * _C2
    e0, e3 = (x0 + x4) * _C4 + outer, (x0 + x4) * _C4 - outer
    e1, e2 = (x0 - x4) * _C4 + inner, (x0 - x4) * _C4 - inner
    o0 = x1 * _C1 + x3 * _C3 + x5 * _C5 + x7 * _C7
    o1 = x1 * _C3 - x3 * _C7 - x5 * _C1 - x7 * _C5
    o2 = x1 * _C5 - x3 * _C1 + x5 * _C7 + x7 * _C3
    o3 = x1 * _C7 - x3 * _C5 + x5 * _C3 - x7 * _C1
    return e0 + o0, e1 + o1, e2 + o2, e3 + o3, e3 - o3, e2 - o2, e1 - o1, e0 - o0
