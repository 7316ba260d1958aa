"""The picture's array at each scale of the pyramid.

Tasks write its chunks, and its metadata are written last. So no reader can open an array that has
tiles missing.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from math import ceil, prod
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore, StorePath, WrapperStore

from ....graphs.final_pass import Write
from ....graphs.statistics import TileStats
from ....graphs.tiling import Index, Tiling
from ....stages.errors import RunError
from ....stages.model import Array, Source
from ....stages.model.source import AXES, Block
from ....stages.operators.arrays import Shape
from ...formats.base.raster import extent
from ...storage import AnyPath, RequestError, put, replacing
from ...storage.zarr_store import zarr_store
from ..claims import Owner
from .chunks import FileWriter, Layout, key_of
from .small_files import DAMAGED, GROUP, ROOT

RECEIPTS = "findings"
"""An unfinished store's folder of receipts: each block's checksum and statistics."""
UNSHARDED_FILES = 4096
"""A level with more tiles than this puts several into each file."""
_MAX_SHARD_TILES, _MAX_SHARD_SAMPLES = 64, 2**28
COARSEST = 512
"""The pyramid ends at the first level with no side longer than this."""
_MIN_CHUNK_SIDE = 256


class LostChunkError(RunError):
    """A chunk that was written is missing or damaged when it is read back."""


@dataclass(frozen=True)
class Level:
    """One scale, with one file for each block of tiles. It is the final pass's sink."""

    root: AnyPath
    owner: Owner
    estimates_id: str
    """The run that made the estimates. A worker of an older run files its receipts elsewhere.

    It is empty in a store under repair, where any file that passes its CRCs is kept.
    """
    channels: int
    dtype: str
    tiling: Tiling
    number: int = 0
    """0 for the full resolution; each further level halves y and x."""
    plane_factor: int = 1
    """How many planes of the finest level are averaged into one of this level."""
    group: Shape = ()
    """The number of tiles in a block, along each axis."""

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

    def kept(self, block: Index) -> TileStats | None:
        """The statistics of a block that is stored intact, or None if it must be made."""
        try:
            receipt = dict(json.loads(self._receipt(block).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            if self.estimates_id:
                return None
            receipt = {}
        try:
            index = self.tiling.with_channels(block, 0)
            found = self.layout.checksum(self.root / self.file_name(block), index)
        except OSError:
            return None
        if found is None or found != receipt.pop("checksum", found):
            return None
        return TileStats(**receipt)

    def fault(self, block: Index) -> str | None:
        return None if self.kept(block) else DAMAGED

    @contextmanager
    def writing(self, block: Index, stats: TileStats) -> Iterator[Write]:
        """Yield a function that adds a tile. The block's file and receipt appear at the end."""

        def write(index: Index, pixels: Array) -> None:
            corner = tuple(span.start for span in self.tiling.region(index))
            file.add(self.tiling.with_channels(corner, 0), pixels.astype(self.dtype, copy=False))

        def write_receipt() -> None:
            self.owner.check()
            receipt = asdict(stats) | {"checksum": checksum}
            put(self._receipt(block), json.dumps(receipt).encode())

        with (
            replacing(self.root / self.file_name(block), write_receipt) as draft,
            draft.open("wb") as stream,
        ):
            file = FileWriter(self.layout, stream)
            yield write
            checksum = file.close()

    def read(self, selection: Any) -> Array:
        """Read pixels back. A missing chunk raises, where Zarr would return black."""
        try:
            return np.asarray(_array(self)[selection])
        except RequestError:
            raise
        except (ValueError, RuntimeError) as error:
            raise LostChunkError(
                f"{self.root}: a chunk was lost or damaged during the run. "
                "Repeat the command to restore it again."
            ) from error

    def as_source(self, planes: int = 1) -> Source:
        """Format 1 has no z axis; its channels run over so many `planes`."""
        sizes = {"t": 1, "z": planes} | dict(zip(self.tiling.axes, self.tiling.shape, strict=True))
        sizes["c"] = self.channels if "z" in self.tiling.axes else self.channels // planes
        shape = tuple(sizes[axis] for axis in AXES)
        return Source.lazy(partial(self._read_block, sizes["c"]), shape, np.dtype(self.dtype))

    def _read_block(self, channels: int, block: Block) -> Array:
        spans, shape = dict(zip(AXES, block, strict=True)), extent(block)
        if channels < self.channels:
            planes = slice(spans["z"].start * channels, spans["z"].stop * channels)
            pixels = self.read((planes, *block[3:]))
            return pixels.reshape(1, -1, channels, *shape[3:])[:, :, spans["c"]]
        pixels = self.read(tuple(spans[axis] for axis in self.tiling.dims))
        return (pixels.swapaxes(-4, -3) if "z" in self.tiling.axes else pixels).reshape(shape)

    def metadata_files(self) -> dict[str, bytes]:
        """The zarr.json files that let readers open the level, by name."""
        group = {f"{self.number}/{ROOT}": json.dumps(GROUP).encode()} if self.number else {}
        return group | {f"{self.name}/{ROOT}": _metadata(self)}

    def sharded(self) -> "Level":
        """This level with blocks just large enough to keep its files few."""
        group, grid = [1] * len(self.tiling.shape), self.tiling.grid
        most = min(_MAX_SHARD_TILES, _MAX_SHARD_SAMPLES // (self.channels * prod(self.tiling.tile)))
        while (
            len(self.tiling.in_blocks(tuple(group))) > UNSHARDED_FILES and 2 * prod(group) <= most
        ):
            growing = [k for k in reversed(range(len(grid))) if group[k] < grid[k]]
            group[min(growing, key=lambda k: (k < len(grid) - 2, group[k]))] *= 2
        return replace(self, group=tuple(map(min, group, grid)))

    def _receipt(self, block: Index) -> AnyPath:
        name = ".".join(map(str, block)) + (f"-{self.number}" if self.number else "")
        return self.root / RECEIPTS / self.estimates_id / f"{name}.json"

    def with_coarser(self, plane_ratio: float | None = None) -> list["Level"]:
        """This level and all coarser ones, each half as large as the last.

        `plane_ratio` is the planes' spacing over the pixels' size. Planes are merged only where
        that keeps the voxels nearer to cubes.
        """
        if max(self.tiling.shape[-2:]) <= COARSEST:
            return [self]
        z_factor = 2 if plane_ratio and plane_ratio < 2**0.5 else 1
        factors = {"t": 1, "z": z_factor, "y": 2, "x": 2}
        shape = tuple(
            ceil(n / factors[a]) for a, n in zip(self.tiling.axes, self.tiling.shape, strict=True)
        )
        across = (side * ceil(_MIN_CHUNK_SIDE / side) for side in self.tiling.tile[-2:])
        tile = tuple(map(min, (*self.tiling.tile[:-2], *across), shape))
        coarser = replace(
            self,
            tiling=replace(self.tiling, shape=shape, tile=tile),
            number=self.number + 1,
            plane_factor=self.plane_factor * z_factor,
        )
        return [self, *coarser.with_coarser(plane_ratio and plane_ratio * z_factor / 2)]


def _metadata(level: Level) -> bytes:
    """The level's zarr.json, with the codecs that `FileWriter` applies."""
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
    """A store in which a missing chunk is an error."""

    async def get(self, key: str, *arguments: Any, **options: Any) -> Buffer:
        found: Buffer | None = await self._store.get(key, *arguments, **options)
        if not found:
            raise ValueError(f"{key} is missing or empty")
        return found


@lru_cache(maxsize=32)
def _array(level: Level) -> "zarr.Array[Any]":
    place = StorePath(_Strict(zarr_store(level.root)), level.name)
    return zarr.Array(zarr.AsyncArray(json.loads(_metadata(level)), place))
