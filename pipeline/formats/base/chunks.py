"""Reading windows of a Dask array from inside a task, which must start no threads or tasks."""

import sys
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from itertools import accumulate, product
from math import prod
from typing import Any
from uuid import uuid4

import numpy as np
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode
from dask.typing import Key

from ....stages.model import Array
from .cache import CHUNKS, WINDOWS
from .raster import Box, extent

Index = tuple[int, ...]

_PATIENT_SECONDS = 2
_LARGEST_CHUNK, _LARGEST_WINDOW = 2**30, 2**22


def is_dask(array: Any) -> bool:
    """Whether this is a Dask array. Importing `dask.array` to ask would be slow."""
    return hasattr(array, "__dask_keys__") and hasattr(array, "numblocks")


class ChunkGrid:
    """Where the chunks of a Dask array lie."""

    def __init__(self, chunks: Sequence[Sequence[int]]) -> None:
        self.edges = [[0, *accumulate(sizes)] for sizes in chunks]

    def under(self, box: Box) -> dict[Index, Box]:
        """The chunks that a box touches, each with its own place."""
        spans = (
            range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
            for edges, span in zip(self.edges, box, strict=True)
        )
        return {
            index: tuple(slice(*e[i : i + 2]) for e, i in zip(self.edges, index, strict=True))
            for index in product(*spans)
        }


def assembled(box: Box, dtype: Any, pieces: Sequence[tuple[Box, Callable[[], Any]]]) -> Array:
    """The pixels in a box, from pieces that cover it. Each is fetched only when it is copied."""
    window = np.empty(extent(box), dtype)
    for place, fetch in pieces:
        shared = [
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(box, place, strict=True)
        ]
        window[_relative(shared, box)] = fetch()[_relative(shared, place)]
    return window


def _relative(part: Sequence[slice], box: Box) -> Box:
    return tuple(slice(p.start - b.start, p.stop - b.start) for p, b in zip(part, box, strict=True))


class DaskReader:
    """The estimation reads the same few places many times, so chunks and small windows are kept."""

    def __init__(self, array: Any) -> None:
        self._array, self._grid = array, ChunkGrid(array.chunks)
        self._token = uuid4().hex  # an array's name stays the same when its store is rewritten

    def __dask_tokenize__(self) -> str:
        return str(self._array.name)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_graph"}

    def __call__(self, box: Box) -> Array:
        if prod(extent(box)) * self._array.itemsize > _LARGEST_WINDOW:
            return self._read(box)
        key = self._token, *((span.start, span.stop) for span in box)
        return WINDOWS.get(key, partial(self._read, box))

    def _read(self, box: Box) -> Array:
        array = self._array
        if prod(array.chunksize) * array.itemsize > _LARGEST_CHUNK:
            # Such a chunk stands for a store, of which Dask reads only what a slice asks for.
            return np.asarray(array[box].compute(scheduler="sync"))
        places = self._grid.under(box)
        held = {index: CHUNKS.peek((self._token, index)) for index in places}
        # In one call, since the chunks that are missing may share the tasks above them.
        computed = cache(partial(self._compute, [i for i in places if held[i] is None]))

        def chunk(index: Index) -> Array:
            found = held[index]
            if found is None:
                return CHUNKS.get((self._token, index), lambda: computed()[index])
            return found

        pieces = [(place, partial(chunk, index)) for index, place in places.items()]
        return assembled(box, array.dtype, pieces)

    @cached_property
    def _graph(self) -> tuple[dict[Key, Any], dict[Key, Any]]:
        """The array's tasks, and the futures of what a cluster holds of it."""
        persisted = {}
        if "distributed" in sys.modules:
            from distributed import futures_of

            persisted = {future.key: future for future in futures_of(self._array)}
        return dict(self._array.__dask_graph__()) | dict.fromkeys(persisted), persisted

    def _compute(self, indices: list[Index]) -> dict[Index, Array]:
        whole, persisted = self._graph
        keys: Any = [(self._array.name, *index) for index in indices]
        graph = cull(whole, keys)[0]
        needed = [key for key in graph if key in persisted]
        fetched = zip(needed, _fetch([persisted[key] for key in needed]), strict=True)
        graph |= {key: DataNode(key, chunk) for key, chunk in fetched}
        # The cache makes what it keeps read-only, and a chunk may be the caller's own array.
        chunks = (np.asarray(chunk).view() for chunk in get_sync(graph, keys, callbacks=[]))
        return dict(zip(indices, chunks, strict=True))


def _fetch(futures: list[Any]) -> list[Any]:
    if not futures:
        return []
    from distributed import get_client, worker_client

    if owner := futures[0].client:
        return list(owner.gather(futures))
    # A future that came to a worker has lost its client.
    client = get_client()
    graph = {future.key: future for future in futures}
    own = client.get(graph, list(graph), sync=False)
    with suppress(TimeoutError):
        return [future.result(_PATIENT_SECONDS) for future in own]
    with worker_client():  # The chunks are yet to be computed, perhaps on this very thread.
        return list(client.gather(own))
