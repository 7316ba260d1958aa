"""Filling each coarser level from the one below it."""

from contextlib import suppress
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ....graphs.findings import Findings
from ....graphs.tasks import Executor, Progress
from ....graphs.tiling import Region
from ....stages.model import Array
from ...formats.base.pixels import halved
from .levels import Level, LostChunkError


def build_level(fine: Level, coarse: Level, executor: Executor, progress: Progress) -> None:
    name, pair = f"pyramid-{uuid4().hex}", executor.share((fine, coarse))
    tasks = (Task((name, *block), _shrink, pair, *block) for block in coarse.blocks)
    executor.stream(tasks, lambda _: progress.advance("pyramid"))


def _shrink(pair: tuple[Level, Level], *block: int) -> None:
    """A block is left out if a chunk below it is lost. The accounting then finds both."""
    fine, coarse = pair
    if coarse.kept(block) is None:
        with suppress(LostChunkError), coarse.writing(block, Findings()) as write:
            for index in coarse.tiling.tiles_in(block, coarse.group):
                write(index, _halved(fine, coarse, coarse.tiling.region(index)))


def _halved(fine: Level, coarse: Level, region: Region) -> Array:
    tiling = coarse.tiling
    deep, depth = coarse.plane_factor // fine.plane_factor, tiling.along("z", region)
    across = [slice(2 * span.start, 2 * span.stop) for span in region[-2:]]
    if depth is None:
        below = fine.read(tiling.selection((*region[:-2], *across)))
        return tiling.on_dims(halved(below.reshape(-1, *below.shape[-2:])), region)
    planes = []
    for z in range(depth.start, depth.stop):
        below = fine.read(
            tiling.selection((*region[:-3], slice(deep * z, deep * (z + 1)), *across))
        )
        mean = below.mean(-3, np.result_type(below.dtype, np.float32))
        small = halved(mean.reshape(-1, *mean.shape[-2:]))
        planes.append((small if below.dtype.kind == "f" else np.rint(small)).astype(below.dtype))
    return tiling.on_dims(np.concatenate(planes), region)
