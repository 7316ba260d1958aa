"""The multiscale pyramid: building its coarser levels, and describing it for OME-Zarr."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ....graphs.statistics import TileStats
from ....graphs.tasks import Executor, Progress
from ....graphs.tiling import Region
from ....stages.model import Array
from ...formats.base.metadata import Metadata
from ...formats.base.pixels import halved
from ...formats.zarr.describing import image_attributes
from .levels import Level, LostChunkError

_SAMPLED_PLANES = 16


def build_level(fine: Level, coarse: Level, executor: Executor, progress: Progress) -> None:
    """Fill `coarse` by downsampling `fine`, with one task for each of its files."""
    name, pair = f"pyramid-{uuid4().hex}", executor.share((fine, coarse))
    tasks = (Task((name, *block), _build_block, pair, *block) for block in coarse.blocks)
    executor.stream(tasks, lambda _: progress.advance("pyramid"))


def ome_attributes(levels: Sequence[Level], metadata: Metadata) -> dict[str, Any]:
    """The OME-Zarr description, with display ranges from some planes of the coarsest level."""
    overview = levels[-1].as_source()
    pages = list(overview.pages(overview.sizes["c"]))
    numbers = np.unique(np.linspace(0, len(pages) - 1, _SAMPLED_PLANES).round().astype(int))
    channels = np.stack([pages[k].read() for k in numbers], 1)
    ranges = [(float(np.fmin.reduce(c, None)), float(np.fmax.reduce(c, None))) for c in channels]
    return image_attributes(
        metadata,
        levels[0].tiling.dims,
        {level.name: level.factors for level in levels},
        np.nan_to_num(ranges).tolist(),
        overview.dtype,
    )


def _build_block(pair: tuple[Level, Level], *block: int) -> None:
    """Write one block, or skip it if a finer chunk is lost; the next check then finds both."""
    fine, coarse = pair
    if coarse.kept(block) is None:
        with suppress(LostChunkError), coarse.writing(block, TileStats()) as write:
            for index in coarse.tiling.tiles_in(block, coarse.group):
                write(index, _downsampled(fine, coarse, coarse.tiling.region(index)))


def _downsampled(fine: Level, coarse: Level, region: Region) -> Array:
    """A region of `coarse`: the means of 2 × 2 pixels of `fine`, and of two planes if z halves."""
    tiling = coarse.tiling
    z_factor, depth = coarse.plane_factor // fine.plane_factor, tiling.along("z", region)
    across = [slice(2 * span.start, 2 * span.stop) for span in region[-2:]]
    if depth is None:
        return halved(fine.read(tiling.selection((*region[:-2], *across))))
    planes = []
    for z in range(depth.start, depth.stop):
        below = fine.read(
            tiling.selection((*region[:-3], slice(z_factor * z, z_factor * (z + 1)), *across))
        )
        small = halved(below.mean(-3, np.result_type(below.dtype, np.float32)))
        planes.append((small if below.dtype.kind == "f" else np.rint(small)).astype(below.dtype))
    return np.stack(planes, -3)
