"""Cutting a picture into tiles whose haloed windows the FFT is fast at."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import ceil, log2

import numpy as np

from ..stages.model import Footprint
from ..stages.operators.fourier import fast_length

CANVAS = 1024
"""The side at which the FFT does most pixels a second, of those that leave room for a halo."""
MIN_TILE = 16
MODEST_TASK_BYTES = 640_000_000
"""Many frames or channels make tiles shrink toward this, unless the halo is too wide for it."""
# Below this, a second tile costs more in halo and set-up than a second core gives back.
_SHARED_SIDE = 640
# A task costs about as much as this many pixels before it has done any.
_SET_UP_PIXELS = 160**2

Index = tuple[int, int]
Region = tuple[slice, slice]


@dataclass(frozen=True)
class Tiling:
    """A regular grid of tiles; those in the last row and column may be smaller."""

    shape: tuple[int, int]
    tile: tuple[int, int]
    halo: int = 0

    @property
    def grid(self) -> tuple[int, int]:
        return ceil(self.shape[0] / self.tile[0]), ceil(self.shape[1] / self.tile[1])

    def __len__(self) -> int:
        return self.grid[0] * self.grid[1]

    def __iter__(self) -> Iterator[Index]:
        return product(range(self.grid[0]), range(self.grid[1]))

    def region(self, index: Index, margin: int = 0) -> Region:
        """A tile's rows and columns with a margin, clipped to the picture."""
        rows, columns = (
            slice(max(i * side - margin, 0), min((i + 1) * side + margin, length))
            for i, side, length in zip(index, self.tile, self.shape, strict=True)
        )
        return rows, columns

    def window(self, index: Index) -> Region:
        return self.region(index, self.halo)

    def within_window(self, index: Index) -> Region:
        """Where a tile lies in its own window."""
        rows, columns = (
            slice(inner.start - outer.start, inner.stop - outer.start)
            for inner, outer in zip(self.region(index), self.window(index), strict=True)
        )
        return rows, columns


def fixed_tiling(shape: tuple[int, int], side: int, footprint: Footprint) -> Tiling:
    return Tiling(shape, (min(side, shape[0]), min(side, shape[1])), footprint.halo)


def choose_tiling(
    shape: tuple[int, int], footprint: Footprint, memory: float, per_tile: int = 0
) -> Tiling:
    """Even tiles with the least FFT work. They shrink until one fits in `memory` bytes.

    Each tile also takes `per_tile` bytes for the whole run. The number of workers has no say,
    so that it cannot change the result.
    """
    border = 2 * footprint.halo + footprint.padding
    longest = max(CANVAS * 9 // 8, 4 * border)
    while True:
        tiling = _cheapest(shape, footprint, longest)
        task, standing = task_bytes(tiling, footprint), len(tiling) * per_tile
        modest = task <= MODEST_TASK_BYTES or longest <= 3 * border
        fits = task + standing <= memory or standing > task
        if (modest and fits) or max(tiling.tile) <= MIN_TILE:
            return tiling
        longest = longest * 7 // 8


def task_bytes(tiling: Tiling, footprint: Footprint) -> int:
    """The peak memory of the largest tile's task."""
    rows, columns = (
        fast_length(min(side + 2 * tiling.halo, length) + footprint.padding)
        for side, length in zip(tiling.tile, tiling.shape, strict=True)
    )
    return rows * columns * footprint.bytes_per_pixel


def _cheapest(shape: tuple[int, int], footprint: Footprint, longest: int) -> Tiling:
    rows, columns = (_sides(length, footprint, longest) for length in shape)

    def cost(tile: tuple[int, int]) -> float:
        pixels = rows[tile[0]] * columns[tile[1]]
        count = len(Tiling(shape, tile))
        # An odd tile out leaves one core of two idle.
        idle = count % 2 if pixels > _SHARED_SIDE**2 else 0
        return (count + idle) * (pixels / count + _SET_UP_PIXELS) * log2(pixels / count)

    return Tiling(shape, min(product(rows, columns), key=cost), footprint.halo)


def _sides(length: int, footprint: Footprint, longest: int) -> dict[int, int]:
    """Tile sides that divide `length` evenly, each with the sum of its canvases' sides."""
    largest = max(longest - 2 * footprint.halo - footprint.padding, MIN_TILE)
    fewest = 1 if length + footprint.padding <= longest else ceil(length / largest)
    counts = range(fewest, fewest + 2 + fewest // 4, 1 + fewest // 64)
    sides = {min(max(ceil(length / count), MIN_TILE), length) for count in counts}
    return {side: _canvases(length, side, footprint) for side in sorted(sides, reverse=True)}


def _canvases(length: int, side: int, footprint: Footprint) -> int:
    starts = np.arange(0, length, side)
    ends = np.minimum(starts + side + footprint.halo, length)
    windows, counts = np.unique(ends - np.maximum(starts - footprint.halo, 0), return_counts=True)
    return int(counts @ [fast_length(int(window) + footprint.padding) for window in windows])
