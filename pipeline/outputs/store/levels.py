"""The picture's array at each scale. Tasks write its chunks before it has any metadata.

So no reader sees an array with tiles missing: until `publish`, there is no array.
"""

import json
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from itertools import pairwise
from math import ceil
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
from ....stages.model.ports import IMAGE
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

    @property
    def name(self) -> str:
        return f"{self.number}/image" if self.number else "image"

    @property
    def array(self) -> "zarr.Array[Any]":
        return _array(self)

    def holds(self, index: Index) -> bool:
        if not self.root.joinpath(self.name, "c", "0", *map(str, index)).exists():
            return False
        try:
            self.array[:, *self.tiling.region(index)]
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
        self.array[:, *self.tiling.region(index)] = pixels

    def _findings_file(self, index: Index) -> Path:
        return self.root / FINDINGS / f"{index[0]}.{index[1]}.json"

    def publish(self) -> None:
        """Write the metadata that makes the chunks an array."""
        if self.number:
            zarr.open_group(self.root / str(self.number), mode="a")
        draft = self.root / self.name / "zarr.partial"
        draft.write_text(_metadata(self))
        draft.replace(draft.with_suffix(".json"))

    def with_coarser(self) -> list["Level"]:
        """This level and those above it, each half as large, down to one that fits a screen."""
        if max(self.tiling.shape) <= COARSEST:
            return [self]
        rows, columns = (ceil(length / 2) for length in self.tiling.shape)
        high, wide = (side * ceil(_LEAST_CHUNK / side) for side in self.tiling.tile)
        tiling = Tiling((rows, columns), (min(high, rows), min(wide, columns)))
        return [self, *replace(self, tiling=tiling, number=self.number + 1).with_coarser()]


def build_pyramid(levels: list[Level], executor: Executor, progress: Progress) -> None:
    """Fill each coarser level from the one below it."""
    if len(levels) > 1:
        progress.expect("pyramid", sum(len(level.tiling) for level in levels[1:]))
    for fine, coarse in pairwise(levels):
        name, pair = f"pyramid-{uuid4().hex}", executor.share((fine, coarse))
        tasks = [Task((name, *index), _shrink, pair, *index) for index in coarse.tiling]
        executor.run(tasks, {task.key: lambda _: progress.advance("pyramid") for task in tasks})


def _shrink(pair: tuple[Level, Level], row: int, column: int) -> None:
    fine, coarse = pair
    if not coarse.holds((row, column)):
        below = (slice(2 * s.start, 2 * s.stop) for s in coarse.tiling.region((row, column)))
        coarse.write((row, column), halved(np.asarray(fine.array[:, *below])))


def _metadata(level: Level) -> str:
    template = zarr.create_array(
        MemoryStore(),
        shape=(level.channels, *level.tiling.shape),
        chunks=(level.channels, *level.tiling.tile),
        dtype=level.dtype,
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="bitshuffle"), Crc32cCodec()],
        fill_value=0,
        dimension_names=IMAGE.dims,
    )
    prototype = zarr.core.buffer.default_buffer_prototype()
    return template.metadata.to_buffer_dict(prototype)["zarr.json"].to_bytes().decode()


@lru_cache(maxsize=32)
def _array(level: Level) -> "zarr.Array[Any]":
    place = StorePath(LocalStore(level.root), level.name)
    # An all-black tile must leave a chunk, or a resumed run could not tell it from a missing one.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(json.loads(_metadata(level)), place, config))
