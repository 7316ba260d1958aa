"""Computing a window of a Dask array inside a task, which must start no threads or tasks."""

import sys
from contextlib import suppress
from functools import partial
from typing import Any

from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode
from dask.typing import Key

_PATIENT_SECONDS = 2


def computed(window: Any) -> Any:
    persisted = {}
    if "distributed" in sys.modules and hasattr(window, "__dask_graph__"):
        from distributed import futures_of

        persisted = {future.key: future for future in futures_of(window)}
    return window.compute(scheduler=partial(_get, persisted) if persisted else "sync")


def _get(persisted: dict[Key, Any], expression: Any, keys: Any, **_: Any) -> Any:
    """Dask's synchronous scheduler, after fetching the window's chunks from their cluster."""
    graph = cull(dict(expression.__dask_graph__()) | dict.fromkeys(persisted), keys)[0]
    needed = [key for key in graph if key in persisted]
    chunks = zip(needed, _fetch([persisted[key] for key in needed]), strict=True)
    return get_sync(graph | {key: DataNode(key, chunk) for key, chunk in chunks}, keys)


def _fetch(futures: list[Any]) -> list[Any]:
    from distributed import get_client, worker_client

    if not futures:
        return []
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
