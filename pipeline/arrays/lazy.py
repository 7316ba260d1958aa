"""The final pass as a Dask array: one task for each tile, fed by the input's own chunks."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, cast
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ...graphs.final_pass import FinalPass
from ...graphs.tasks import logged
from ...graphs.tiling import Index, Region
from ...stages.model import Array
from ...stages.operators import outliers, warp
from ..calls import Caller
from ..formats.base.chunks import ChunkGrid, assembled
from ..formats.base.raster import Box, extent
from ..run.record import Messages
from .layout import arranged

_CUT_OFF = (
    "some pixels lie beyond the range of {}, and are cut off. To keep them, add --dtype float32."
)
_BEYOND_HALO = outliers.REACH + warp.REACH  # for finding bad pixels, and for resampling
_chunks_of_task: ContextVar[list[tuple[Box, Callable[[], Array]]]] = ContextVar("chunks_of_task")


@dataclass
class Feed:
    """Reads the input: through `read` for the estimation, and then from the chunks of each task."""

    read: Callable[[Box], Array] | None
    dtype: np.dtype[Any]
    name: str

    def __dask_tokenize__(self) -> str:
        return self.name

    def __call__(self, box: Box) -> Array:
        return self.read(box) if self.read else assembled(box, self.dtype, _pieces_under(box))


def _pieces_under(box: Box) -> list[tuple[Box, Callable[[], Array]]]:
    pieces, covered = [], 0
    for place, fetch in _chunks_of_task.get():
        sides = [
            min(a.stop, b.stop) - max(a.start, b.start) for a, b in zip(box, place, strict=True)
        ]
        if min(sides) > 0:
            pieces.append((place, fetch))
            covered += int(np.prod(sides))
    if covered < np.prod(extent(box)):
        raise IndexError("the final pass reads beyond its tile's halo")
    return pieces


@dataclass(frozen=True)
class _Tiles:
    """What every tile's task shares."""

    final: FinalPass
    axes: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    warns_of_cut_off: bool
    messages: Messages = field(default_factory=lambda: Messages(Caller()))

    def box(self, region: Region, margin: int = 0) -> Box:
        """A region of the tiling on the input's axes, with `margin` more rows and columns."""
        spans = []
        for axis, length in zip(self.axes, self.shape, strict=True):
            span = self.final.tiling.along(axis, region) or slice(0, length)
            more = margin * (axis in "yx")
            spans.append(slice(max(span.start - more, 0), min(span.stop + more, length)))
        return tuple(spans)

    def restore(self, index: Index, places: list[Box], *chunks: Array) -> Array:
        pieces = zip(places, chunks, strict=True)
        token = _chunks_of_task.set([(place, np.asarray(chunk).view) for place, chunk in pieces])
        try:
            with logged(self.final.node, f" on the tile {index}") as task_log:
                pixels, stats = self.final.restore(index)
        finally:
            _chunks_of_task.reset(token)
        if stats.light_lost and self.warns_of_cut_off:
            task_log.journal.warnings.append(_CUT_OFF.format(pixels.dtype))
        self.messages.pass_on(task_log.journal)
        shape = extent(self.box(self.final.tiling.region(index)))
        return np.asarray(arranged(pixels, self.axes, shape), self.dtype)


def lazy_result(
    final: FinalPass, image: da.Array, axes: str, dtype: np.dtype[Any], warns_of_cut_off: bool
) -> da.Array:
    """`final` must read `image` through a `Feed` that has no `read` any more."""
    tiling, grid = final.tiling, ChunkGrid(image.chunks)
    tiles = _Tiles(final, axes, image.shape, dtype, warns_of_cut_off)
    name = f"{final.node.stage.name}-{uuid4().hex}"
    shared = DataNode(f"estimates-{name}", tiles)
    tasks: dict[Any, Any] = {shared.key: shared}
    for index in tiling:
        key = name, *(index[tiling.axes.index(a)] if a in tiling.axes else 0 for a in axes)
        places = grid.under(tiles.box(tiling.window(index), _BEYOND_HALO))
        chunks = (TaskRef((image.name, *chunk)) for chunk in places)
        literals = DataNode(None, index), DataNode(None, list(places.values()))
        tasks[key] = Task(key, _Tiles.restore, shared.ref(), *literals, *chunks)
    sides = dict(zip(tiling.axes, tiling.tile, strict=True))
    sizes = da.core.normalize_chunks(tuple(sides.get(axis, -1) for axis in axes), image.shape)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[cast(Any, image)])
    return da.Array(graph, name, sizes, meta=np.empty((0,) * image.ndim, dtype))
