"""An array's files as Zarr 3 specifies them: one chunk each, or a shard of chunks with an index.

Zarr would hold a whole shard in memory, and cannot tell whether a file is sound without decoding
it. So they are written and checked here, and only read by Zarr.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, BinaryIO, Self

import google_crc32c
import numcodecs
import numpy as np

from ....graphs.tiling import Index
from ....stages.model import Array
from ....stages.operators.arrays import Shape
from ...storage import AnyPath, read_ranges

_CRC_BYTES, _NO_CHUNK = 4, 2**64 - 1


@dataclass(frozen=True)
class Layout:
    """The shapes of an array, of its chunks, and of its shards if it has any."""

    shape: Shape
    chunk: Shape
    shard: Shape | None = None

    @classmethod
    def of(cls, metadata: Mapping[str, Any]) -> Self:
        """Read the layout from an array's zarr.json."""
        shape, outer = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"]
        if (codec := metadata["codecs"][0])["name"] != "sharding_indexed":
            return cls(tuple(shape), tuple(outer))
        return cls(tuple(shape), tuple(codec["configuration"]["chunk_shape"]), tuple(outer))

    @property
    def grid(self) -> Shape:
        """The number of files along each axis."""
        return _counts(self.shape, self.shard or self.chunk)

    @property
    def slots(self) -> Shape:
        """The number of chunks in one file, along each axis."""
        return _counts(self.shard or self.chunk, self.chunk)

    def __iter__(self) -> Iterator[Index]:
        return product(*map(range, self.grid))

    def checksum(self, file: AnyPath, index: Index) -> int | None:
        """A checksum of the file's chunks, or None if one is absent or fails its CRC."""
        if not self.shard:
            return _checksum_of([_crc_if_sound(file.read_bytes())])
        size, table_bytes = file.stat().st_size, 16 * prod(self.slots) + _CRC_BYTES
        if size < table_bytes:
            return None
        (table,) = read_ranges(file, [size - table_bytes], [table_bytes])
        if not _crc_if_sound(table):
            return None
        remaining = (n - i * side for n, i, side in zip(self.shape, index, self.shard, strict=True))
        inside = tuple(map(slice, _counts(tuple(remaining), self.chunk)))
        entries = np.frombuffer(table[:-_CRC_BYTES], "<u8").reshape(*self.slots, 2)[inside]
        spans = sorted(entries.reshape(-1, 2).tolist())
        if any(start + length > size for start, length in spans):
            return None
        return _checksum_of(list(map(_crc_if_sound, read_ranges(file, *zip(*spans, strict=True)))))


class FileWriter:
    """Compresses chunks and appends them to one file."""

    def __init__(self, layout: Layout, stream: BinaryIO) -> None:
        self.layout, self.stream = layout, stream
        self._table = np.full((*layout.slots, 2), _NO_CHUNK, "<u8")
        self._crcs: list[bytes | None] = []

    def add(self, corner: Index, pixels: Array) -> None:
        """Append pixels that start at `corner` of the array, which must be a chunk's corner."""
        layout, sides = self.layout, self.layout.chunk
        for step in product(*map(range, _counts(pixels.shape, sides))):
            part = pixels[
                tuple(slice(k * n, (k + 1) * n) for k, n in zip(step, sides, strict=True))
            ]
            chunk = np.zeros(sides, pixels.dtype.newbyteorder("<"))
            chunk[tuple(map(slice, part.shape))] = part
            data = numcodecs.Blosc("lz4", 5, numcodecs.Blosc.BITSHUFFLE).encode(chunk)
            slot = (np.floor_divide(corner, sides) + step) % layout.slots
            self._table[tuple(slot)] = self.stream.tell(), len(data) + _CRC_BYTES
            self._crcs.append(self._append(data))

    def close(self) -> int | None:
        """Write a shard's index, and return the value that `Layout.checksum` should find."""
        if self.layout.shard:
            self._append(self._table.tobytes())
        return _checksum_of(self._crcs)

    def _append(self, data: bytes) -> bytes:
        self.stream.write(data)
        self.stream.write(crc := _crc(data))
        return crc


def key_of(index: Index) -> str:
    return "/".join(["c", *map(str, index)])


def _counts(shape: Shape, sides: Shape) -> Shape:
    """How many pieces with these sides cover `shape`, along each axis."""
    return tuple(-(-length // side) for length, side in zip(shape, sides, strict=True))


def _crc(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(_CRC_BYTES, "little")


def _crc_if_sound(data: bytes) -> bytes | None:
    """The CRC at the end of `data`, or None if it does not match the rest."""
    body, crc = data[:-_CRC_BYTES], data[-_CRC_BYTES:]
    return crc if body and _crc(body) == crc else None


def _checksum_of(crcs: list[bytes | None]) -> int | None:
    return None if None in crcs else int(google_crc32c.value(b"".join(filter(None, crcs))))
