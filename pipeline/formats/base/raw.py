"""Windows of uncompressed arrays in files. A memory map's pages would count as memory in use."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ....stages.model import Array
from ...storage import AnyPath, Url, read_ranges
from .raster import Box, extent

_SKIPPED_BYTES = 4096
"""Reading past this much in each row is cheaper than seeking."""


@dataclass(frozen=True)
class RawArray:
    """An array in C order that starts `offset` bytes into a file."""

    path: AnyPath
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        check_length(self.path, self.offset + math.prod(self.shape) * self.dtype.itemsize)

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Self:
        with path.open("wb") as stream:
            stream.truncate(math.prod(shape) * dtype.itemsize)
        return cls(path, 0, shape, dtype)

    def write(self, block: Array, corner: tuple[int, int, int]) -> None:
        """Write a block into an array of three dimensions, with its first sample at `corner`."""
        (first, top, left), (_, rows, columns) = corner, self.shape
        assert isinstance(self.path, Path)
        with self.path.open("r+b") as stream:
            for number, plane in enumerate(block, start=first):
                runs = plane[None] if plane.shape[1] == columns else plane
                for row, run in enumerate(runs, start=number * rows + top):
                    stream.seek(self.offset + (row * columns + left) * self.dtype.itemsize)
                    stream.write(run.tobytes())

    def read(self, box: Box) -> Array:
        strides = [math.prod(self.shape[k + 1 :]) * self.dtype.itemsize for k in range(len(box))]
        # Each run of bytes covers part of the dimension `split`, and all of the later ones.
        split = len(box) - 1
        while split and (self.shape[split] - extent(box)[split]) * strides[split] <= (
            _SKIPPED_BYTES if strides[split - 1] > _SKIPPED_BYTES else strides[split - 1]
        ):
            split -= 1
        block = np.empty((*extent(box[: split + 1]), *self.shape[split + 1 :]), self.dtype)
        starts = np.array([self.offset + box[split].start * strides[split]])
        for part, stride in zip(box[:split], strides, strict=False):
            starts = (starts[:, None] + np.arange(part.start, part.stop) * stride).ravel()
        runs = block.reshape(len(starts), -1).view(np.uint8)
        if sum(self._fill(starts.tolist(), runs)) != runs.size:
            raise EOFError("it ends before its last pixel")
        return block[(slice(None),) * (split + 1) + box[split + 1 :]]

    def _fill(self, starts: list[int], runs: Array) -> Iterator[int]:
        """Read each run of bytes from its start, and yield how many bytes it got."""
        if isinstance(self.path, Url):
            parts = read_ranges(self.path, starts, [runs.shape[1]] * len(starts))
            for run, data in zip(runs, parts, strict=True):
                run.data[: len(data)] = data
                yield len(data)
            return
        with self.path.open("rb") as stream:
            for start, run in zip(starts, runs, strict=True):
                stream.seek(start)
                yield stream.readinto(run.data)


def check_length(path: AnyPath, needed: int) -> None:
    if (size := path.stat().st_size) < needed:
        raise EOFError(f"its header calls for {needed:,} bytes, but it has {size:,}")
