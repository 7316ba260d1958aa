"""The picture's array at each scale. Tasks write its chunks before it has any metadata.

So no reader sees an array with tiles missing: until `publish`, there is no array.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from math import ceil, prod
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore, StorePath, WrapperStore

from ....graphs.final_pass import Write
from ....graphs.findings import Findings
from ....graphs.tiling import Index, Tiling
from ....stages.errors import RunError
from ....stages.model import Array
from ....stages.operators.arrays import Shape
from ...storage import AnyPath, RequestError, put, replacing
from ...storage.zarr_store import zarr_store
from ..claims import Owner
from .chunks import FileWriter, Layout, key_of
from .small_files import DAMAGED, GROUP, ROOT

RECEIPTS = "findings"
"""In an unfinished store: for each block, its file's checksum and what its tiles counted."""
UNSHARDED_FILES = 4096
"""A level with more tiles than this puts several into each file."""
_SHARD_TILES, _SHARD_SAMPLES = 64, 2**28
COARSEST = 512
_LEAST_CHUNK = 256


class LostChunkError(RunError):
    pass


@dataclass(frozen=True)
class Level:
    """One scale, with one file for each block of tiles. It is the final pass's sink."""

    root: AnyPath
    owner: Owner
    series: str
    """Tells these tiles from those of other estimates, which a straggler may still write.

    If it is empty, any sound file is taken for one of them.
    """
    channels: int
    dtype: str
    tiling: Tiling
    number: int = 0
    plane_factor: int = 1
    """How many planes of the finest level one of its own averages."""
    group: Shape = ()

    @property
    def name(self) -> str:
        return f"{self.number}/image" if self.number else "image"

    @property
    def blocks(self) -> Tiling:
        return self.tiling.in_blocks(self.group)

    @property
    def layout(self) -> Layout:
        # Viewers and writers read a stack plane by plane, so its tile is a shard of planes.
        shape, tile, block = (
            self.tiling.with_channels(sides, self.channels)
            for sides in (self.tiling.shape, self.tiling.tile, self.blocks.tile)
        )
        if "z" in self.tiling.axes:
            return Layout(shape, (*[1] * (len(tile) - 2), *tile[-2:]), block)
        return Layout(shape, tile, None if block == tile else block)

    @property
    def factors(self) -> dict[str, int]:
        return {"z": self.plane_factor, "y": 2**self.number, "x": 2**self.number}

    def file_name(self, block: Index) -> str:
        return f"{self.name}/{key_of(self.tiling.with_channels(block, 0))}"

    def kept(self, block: Index) -> Findings | None:
        try:
            receipt = dict(json.loads(self._receipt(block).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            if self.series:
                return None
            receipt = {}
        try:
            index = self.tiling.with_channels(block, 0)
            found = self.layout.checksum(self.root / self.file_name(block), index)
        except OSError:
            return None
        if found is None or found != receipt.pop("checksum", found):
            return None
        return Findings(**receipt)

    def fault(self, block: Index) -> str | None:
        return None if self.kept(block) else DAMAGED

    @contextmanager
    def writing(self, block: Index, findings: Findings) -> Iterator[Write]:
        def write(index: Index, pixels: Array) -> None:
            corner = tuple(span.start for span in self.tiling.region(index))
            file.add(self.tiling.with_channels(corner, 0), pixels.astype(self.dtype, copy=False))

        def sign() -> None:
            self.owner.check()
            put(
                self._receipt(block), json.dumps(asdict(findings) | {"checksum": checksum}).encode()
            )

        with (
            replacing(self.root / self.file_name(block), sign, sync=False) as draft,
            draft.open("wb") as stream,
        ):
            file = FileWriter(self.layout, stream)
            yield write
            checksum = file.close()

    def read(self, selection: Any) -> Array:
        """Zarr by itself would give black for a chunk that is not there."""
        try:
            return np.asarray(_array(self)[selection])
        except RequestError:
            raise
        except (ValueError, RuntimeError) as error:
            raise LostChunkError(
                f"{self.root}: a chunk was lost or damaged during the run. "
                "Repeat the command to restore it again."
            ) from error

    def metadata_files(self) -> dict[str, bytes]:
        """What makes the chunks an array."""
        group = {f"{self.number}/{ROOT}": json.dumps(GROUP).encode()} if self.number else {}
        return group | {f"{self.name}/{ROOT}": _metadata(self)}

    def sharded(self) -> "Level":
        """With blocks just large enough to keep the files few, since a task is redone whole."""
        group, grid = [1] * len(self.tiling.shape), self.tiling.grid
        most = min(_SHARD_TILES, _SHARD_SAMPLES // (self.channels * prod(self.tiling.tile)))
        while (
            len(self.tiling.in_blocks(tuple(group))) > UNSHARDED_FILES and 2 * prod(group) <= most
        ):
            growing = [k for k in reversed(range(len(grid))) if group[k] < grid[k]]
            group[min(growing, key=lambda k: (k < len(grid) - 2, group[k]))] *= 2
        return replace(self, group=tuple(map(min, group, grid)))

    def _receipt(self, block: Index) -> AnyPath:
        name = ".".join(map(str, block)) + (f"-{self.number}" if self.number else "")
        return self.root / RECEIPTS / self.series / f"{name}.json"

    def with_coarser(self, plane_ratio: float | None = None) -> list["Level"]:
        """This level and those above it, each half as large, down to one that fits a screen.

        `plane_ratio` is the planes' spacing over the pixels' size. Planes are merged only where
        that keeps the voxels nearer to cubes.
        """
        if max(self.tiling.shape[-2:]) <= COARSEST:
            return [self]
        deep = 2 if plane_ratio and plane_ratio < 2**0.5 else 1
        factors = {"t": 1, "z": deep, "y": 2, "x": 2}
        shape = tuple(
            ceil(n / factors[a]) for a, n in zip(self.tiling.axes, self.tiling.shape, strict=True)
        )
        across = (side * ceil(_LEAST_CHUNK / side) for side in self.tiling.tile[-2:])
        tile = tuple(map(min, (*self.tiling.tile[:-2], *across), shape))
        coarser = replace(
            self,
            tiling=replace(self.tiling, shape=shape, tile=tile),
            number=self.number + 1,
            plane_factor=self.plane_factor * deep,
        )
        return [self, *coarser.with_coarser(plane_ratio and plane_ratio * deep / 2)]


@dataclass(frozen=True)
class Folded:
    """A level as (c, y, x), with its planes and time points among the channels."""

    level: Level

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.level.tiling.shape
        return prod(shape[:-2]) * self.level.channels, *shape[-2:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.level.dtype)

    def __getitem__(self, key: Any) -> Array:
        tiling, count = self.level.tiling, self.level.channels
        wanted, rows, columns = (*key, slice(None), slice(None))[:3]
        start, stop, _ = wanted.indices(self.shape[0])
        parts = []
        for plane in range(start // count, ceil(stop / count)):
            at = map(int, np.unravel_index(plane, tiling.shape[:-2]) if tiling.shape[:-2] else ())
            selection: list[Any] = [*at, rows, columns]
            own = slice(max(start - plane * count, 0), stop - plane * count)
            selection.insert(tiling.dims.index("c"), own)
            parts.append(self.level.read(tuple(selection)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _metadata(level: Level) -> bytes:
    layout = level.layout
    template = zarr.create_array(
        MemoryStore(),
        shape=layout.shape,
        chunks=layout.chunk,
        shards=layout.shard,
        dtype=level.dtype,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"), Crc32cCodec()],
        fill_value=0,
        dimension_names=tuple(level.tiling.dims),
    )
    prototype = zarr.core.buffer.default_buffer_prototype()
    return template.metadata.to_buffer_dict(prototype)[ROOT].to_bytes()


class _Strict(WrapperStore[Any]):
    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer:
        found: Buffer | None = await self._store.get(key, *arguments, **options)
        if not found:
            raise ValueError(f"{key} is missing or empty")
        return found


@lru_cache(maxsize=32)
def _array(level: Level) -> "zarr.Array[Any]":
    place = StorePath(_Strict(zarr_store(level.root)), level.name)
    return zarr.Array(zarr.AsyncArray(json.loads(_metadata(level)), place))
