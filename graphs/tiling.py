"""Cutting a picture or a stack into tiles whose haloed windows the FFT is fast at."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from math import ceil, log2, prod
from operator import mul

import numpy as np

from ..stages.model import Footprint
from ..stages.operators.arrays import Array, Shape
from ..stages.operators.fourier import fast_length

CANVAS = 1024
"""The side at which the FFT does most pixels a second, of those that leave room for a halo."""
MIN_TILE = 16
TASKS_AT_ONCE = 4096
"""The number of tile tasks that a local scheduler holds at a time."""
TARGET_TASK_BYTES = 640_000_000
"""With many frames or channels, tiles shrink to this much memory, if the halo allows."""
# Below this, a second tile costs more in halo and set-up than a second core gives back.
_SHARED_SIDE, _SHARED_PLANES = 640, 16
# A task's fixed cost, as the number of pixels that take as long.
_OVERHEAD_PIXELS = 160**2

Index = tuple[int, ...]
Region = tuple[slice, ...]


@dataclass(frozen=True)
class Tiling:
    """A regular grid of tiles; the last along each axis may be smaller. All hold every channel."""

    shape: Shape
    tile: Shape
    halo: int = 0
    halo_planes: int = 0
    axes: str = "yx"
    """The letters of `shape`. They may begin with t, z or both."""
    halo_error: float | None = None

    @property
    def grid(self) -> Shape:
        return tuple(-(-n // side) for n, side in zip(self.shape, self.tile, strict=True))

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape)

    @property
    def dims(self) -> str:
        """The axes of the result, channels included, in OME-Zarr's order."""
        return "".join(axis for axis in "tczyx" if axis in f"c{self.axes}")

    def __len__(self) -> int:
        return prod(self.grid)

    def __iter__(self) -> Iterator[Index]:
        return product(*map(range, self.grid))

    def in_blocks(self, group: Shape) -> "Tiling":
        """The coarser grid whose cells have `group` tiles along each axis."""
        return replace(self, tile=tuple(map(mul, self.tile, group)))

    def tiles_in(self, block: Index, group: Shape) -> Iterator[Index]:
        spans = zip(block, group, self.grid, strict=True)
        return product(*(range(i * count, min((i + 1) * count, n)) for i, count, n in spans))

    def region(self, index: Index) -> Region:
        return self._grown(index, 0, 0)

    def window(self, index: Index) -> Region:
        """A tile with its halo, clipped to the picture."""
        return self._grown(index, self.halo, self.halo_planes)

    def within_window(self, index: Index) -> Region:
        """Where a tile lies in its own window."""
        return tuple(
            slice(inner.start - outer.start, inner.stop - outer.start)
            for inner, outer in zip(self.region(index), self.window(index), strict=True)
        )

    def along(self, axis: str, region: Region) -> slice | None:
        return region[self.axes.index(axis)] if axis in self.axes else None

    def with_channels(self, members: tuple[int, ...], channels: int) -> Shape:
        """A shape or an index along `axes`, with one more member for `c`."""
        place = self.dims.index("c")
        return *members[:place], channels, *members[place:]

    def selection(self, region: Region) -> Region:
        """A region of an array on `dims`."""
        place = self.dims.index("c")
        return *region[:place], slice(None), *region[place:]

    def on_dims(self, pixels: Array, region: Region) -> Array:
        """A view on `dims` of a region's pixels, which are in a source's order (t, z, c, y, x)."""
        *outer, rows, columns = (part.stop - part.start for part in region)
        pixels = pixels.reshape(*outer, -1, rows, columns)
        return pixels.swapaxes(-4, -3) if "z" in self.axes else pixels

    def repeated(self, axis: str, length: int, side: int) -> "Tiling":
        """The same grid along one more leading axis."""
        shape, tile = (length, *self.shape), (side, *self.tile)
        return replace(self, shape=shape, tile=tile, axes=axis + self.axes)

    def _grown(self, index: Index, across: int, along: int) -> Region:
        margins = {"t": 0, "z": along, "y": across, "x": across}
        return tuple(
            slice(max(i * side - margins[axis], 0), min((i + 1) * side + margins[axis], length))
            for axis, i, side, length in zip(self.axes, index, self.tile, self.shape, strict=True)
        )


def fixed_tiling(shape: Shape, tile: Shape, footprint: Footprint) -> Tiling:
    """For a picture (y, x) or a volume (z, y, x)."""
    sides = tuple(map(min, tile, shape))
    axes = "zyx"[-len(shape) :]
    return Tiling(shape, sides, footprint.halo, footprint.halo_planes, axes, footprint.halo_error)


def choose_tiling(
    shape: Shape, footprint: Footprint, memory: float, per_tile: int = 0, side: int | None = None
) -> Tiling:
    """Even tiles with the least FFT work. They shrink until one fits in `memory` bytes.

    Each tile also takes `per_tile` bytes for the whole run, and `side` fixes its rows and columns.
    The number of workers has no say, so that it cannot change the result.
    """
    limit = memory if side else min(memory, TARGET_TASK_BYTES)
    depths = [(planes,) for planes in _depths(shape[0])] if len(shape) == 3 else [()]
    options = [
        fixed_tiling(shape, (*depth, side, side), footprint)
        if side
        else _shrunk(shape, depth, footprint, memory, per_tile)
        for depth in depths
    ]
    return min(options, key=lambda t: (max(task_bytes(t, footprint), limit), _cost(t, footprint)))


def task_bytes(tiling: Tiling, footprint: Footprint) -> int:
    """The peak memory of the largest tile's task."""
    sides = zip(tiling.tile, tiling.shape, _borders(tiling, footprint), strict=True)
    pixels = prod(fast_length(min(side + 2 * halo, n) + pad) for side, n, (halo, pad) in sides)
    return pixels * footprint.bytes_per_pixel


def _borders(tiling: Tiling, footprint: Footprint) -> list[tuple[int, int]]:
    """The halo and the padding along each axis."""
    across = tiling.halo, footprint.padding
    return [(tiling.halo_planes, footprint.padding_planes), across, across][-len(tiling.shape) :]


def _depths(planes: int) -> list[int]:
    """The numbers of planes per tile that are worth trying."""
    counts = np.geomspace(1, max(planes // MIN_TILE, 1), 24).round()
    return sorted({ceil(planes / count) for count in counts}, reverse=True)


def _shrunk(
    shape: Shape, depth: Shape, footprint: Footprint, memory: float, per_tile: int
) -> Tiling:
    """The cheapest tiling whose tiles have this `depth` and fit in `memory`."""
    border = 2 * footprint.halo + footprint.padding
    longest = max(CANVAS * 9 // 8, 4 * border)
    while True:
        sides = product(*(_sides(length, footprint, longest) for length in shape[-2:]))
        options = (fixed_tiling(shape, (*depth, *across), footprint) for across in sides)
        tiling = min(options, key=lambda option: _cost(option, footprint))
        task, resident = task_bytes(tiling, footprint), min(len(tiling), TASKS_AT_ONCE) * per_tile
        small = task <= TARGET_TASK_BYTES or longest <= 3 * border
        fits = task + resident <= memory or resident > task
        if (small and fits) or max(tiling.tile[-2:]) <= MIN_TILE:
            return tiling
        longest = longest * 7 // 8


def _cost(tiling: Tiling, footprint: Footprint) -> float:
    """The FFT work of all tiles, n log n, with each task's overhead."""
    sides = zip(tiling.shape, tiling.tile, _borders(tiling, footprint), strict=True)
    pixels, count = prod(_canvases(n, side, *border) for n, side, border in sides), len(tiling)
    # An odd number of tiles leaves one core of two idle.
    idle = count % 2 if pixels > _SHARED_SIDE**2 * _SHARED_PLANES ** ("z" in tiling.axes) else 0
    return (count + idle) * (pixels / count + _OVERHEAD_PIXELS) * log2(pixels / count)


def _sides(length: int, footprint: Footprint, longest: int) -> list[int]:
    """Tile sides that divide `length` evenly."""
    largest = max(longest - 2 * footprint.halo - footprint.padding, MIN_TILE)
    fewest = 1 if length + footprint.padding <= longest else ceil(length / largest)
    counts = range(fewest, fewest + 2 + fewest // 4, 1 + fewest // 64)
    sides = {min(max(ceil(length / count), MIN_TILE), length) for count in counts}
    return sorted(sides, reverse=True)


@lru_cache(maxsize=1024)
def _canvases(length: int, side: int, halo: int, padding: int) -> int:
    """The sum of the padded FFT lengths of all tiles along one axis."""
    starts = np.arange(0, length, side)
    ends = np.minimum(starts + side + halo, length)
    windows, counts = np.unique(ends - np.maximum(starts - halo, 0), return_counts=True)
    return int(counts @ [fast_length(int(window) + padding) for window in windows])
