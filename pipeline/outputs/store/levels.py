"""The picture's array at each scale. Tasks write its chunks before it has any metadata.

So no reader sees an array with tiles missing: until `publish`, there is no array.
"""

import json
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from itertools import pairwise
from math import ceil, prod
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import zarr
from dask.task_spec import Task
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from ....graphs.findings import Findings
from ....graphs.tasks import Executor, Progress
from ....graphs.tiling import Index, Tiling
from ....stages.errors import RunError
from ....stages.model import Array
from ...formats.base.atomic import replacing
from ...formats.base.halving import halved

UNFINISHED = "unfinished"
"""A file that names the run which may write tiles. A finished store has none."""
FINDINGS = "findings"
"""Until then, a folder with what the tiles counted, so that a resumed run can tell of it."""
COARSEST = 512
_LEAST_CHUNK = 256


@dataclass(frozen=True)
class Level:
    """One scale, with one chunk for each tile. It is the final pass's sink."""

    root: Path
    run: str
    channels: int
    dtype: str
    tiling: Tiling
    number: int = 0
    plane_factor: int = 1
    """How many planes of the finest level one of its own averages."""

    @property
    def name(self) -> str:
        return f"{self.number}/image" if self.number else "image"

    @property
    def array(self) -> "zarr.Array[Any]":
        return _array(self)

    @property
    def factors(self) -> dict[str, int]:
        return {"z": self.plane_factor, "y": 2**self.number, "x": 2**self.number}

    def holds(self, index: Index) -> bool:
        key = map(str, self.tiling.with_channels(index, 0))
        if not self.root.joinpath(self.name, "c", *key).exists():
            return False
        try:
            self.array[self.tiling.selection(self.tiling.region(index))]
        except (ValueError, RuntimeError):  # a chunk that a dying machine never got onto its disk
            return False
        return True

    def findings(self, index: Index) -> Findings:
        file = self._findings_file(index)
        return Findings(**json.loads(file.read_text())) if file.exists() else Findings()

    def write(self, index: Index, pixels: Array, findings: Findings | None = None) -> None:
        # A cluster's workers may still be at a killed run's tiles when the next run starts.
        marker = self.root / UNFINISHED
        if not marker.exists() or marker.read_text() != self.run:
            raise RunError(f"{self.root} was removed, or another run has taken it over.")
        if findings and findings != Findings():
            self._findings_file(index).parent.mkdir(exist_ok=True)
            with replacing(self._findings_file(index)) as draft:
                draft.write_text(json.dumps(asdict(findings)))
        self.array[self.tiling.selection(self.tiling.region(index))] = pixels

    def _findings_file(self, index: Index) -> Path:
        return self.root / FINDINGS / f"{'.'.join(map(str, index))}.json"

    def publish(self) -> None:
        """Write the metadata that makes the chunks an array."""
        if self.number:
            zarr.open_group(self.root / str(self.number), mode="a")
        draft = self.root / self.name / "zarr.partial"
        draft.write_text(_metadata(self))
        draft.replace(draft.with_suffix(".json"))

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
            parts.append(np.asarray(self.level.array[tuple(selection)]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def build_pyramid(levels: list[Level], executor: Executor, progress: Progress) -> None:
    """Fill each coarser level from the one below it."""
    if len(levels) > 1:
        progress.expect("pyramid", sum(len(level.tiling) for level in levels[1:]))
    for fine, coarse in pairwise(levels):
        name, pair = f"pyramid-{uuid4().hex}", executor.share((fine, coarse))
        tasks = [Task((name, *index), _shrink, pair, *index) for index in coarse.tiling]
        executor.run(tasks, {task.key: lambda _: progress.advance("pyramid") for task in tasks})


def _shrink(pair: tuple[Level, Level], *index: int) -> None:
    fine, coarse = pair
    if coarse.holds(index):
        return
    tiling, region = coarse.tiling, coarse.tiling.region(index)
    deep, depth = coarse.plane_factor // fine.plane_factor, tiling.along("z", region)
    across = [slice(2 * span.start, 2 * span.stop) for span in region[-2:]]
    if depth is None:
        below = np.asarray(fine.array[tiling.selection((*region[:-2], *across))])
        coarse.write(index, tiling.on_dims(halved(below.reshape(-1, *below.shape[-2:])), region))
        return
    planes = []
    for z in range(depth.start, depth.stop):
        box = *region[:-3], slice(deep * z, deep * (z + 1)), *across
        below = np.asarray(fine.array[tiling.selection(box)])
        mean = below.mean(-3, np.result_type(below.dtype, np.float32))
        small = halved(mean.reshape(-1, *mean.shape[-2:]))
        planes.append((small if below.dtype.kind == "f" else np.rint(small)).astype(below.dtype))
    coarse.write(index, tiling.on_dims(np.concatenate(planes), region))


def _metadata(level: Level) -> str:
    tiling = level.tiling
    # Viewers and writers read a stack plane by plane, so its tile is a shard of planes.
    tile, by_plane = tiling.with_channels(tiling.tile, level.channels), "z" in tiling.axes
    template = zarr.create_array(
        MemoryStore(),
        shape=tiling.with_channels(tiling.shape, level.channels),
        chunks=(*[1] * (len(tile) - 2), *tile[-2:]) if by_plane else tile,
        shards=tile if by_plane else None,
        dtype=level.dtype,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"), Crc32cCodec()],
        fill_value=0,
        dimension_names=tuple(tiling.dims),
    )
    prototype = zarr.core.buffer.default_buffer_prototype()
    return template.metadata.to_buffer_dict(prototype)["zarr.json"].to_bytes().decode()


@lru_cache(maxsize=32)
def _array(level: Level) -> "zarr.Array[Any]":
    place = StorePath(LocalStore(level.root), level.name)
    # An all-black tile must leave a chunk, or a resumed run could not tell it from a missing one.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(json.loads(_metadata(level)), place, config))
