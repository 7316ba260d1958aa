"""Where tasks run: in this process's threads, or on a dask.distributed cluster."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ...stages.errors import InputError
from ..sizes import parse_memory, whole_number
from .base import Capacity, Machines
from .threads import local_threads

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["Capacity", "Machines", "open_machines"]


@contextmanager
def open_machines(
    workers: int | None = None,
    memory: int | str | None = None,
    client: "Client | str | os.PathLike[str] | None" = None,
) -> Iterator[Machines]:
    """Start threads, or join the cluster that a client, an address or a scheduler file names."""
    limit = None if memory is None else parse_memory(memory)
    workers = whole_number(workers, "--workers")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    if client is None:
        with local_threads(workers, limit) as threads:
            yield threads
        return
    if workers is not None:
        raise InputError("--workers counts local threads; a cluster brings its own. Leave it out.")
    if client == "":
        raise InputError("--scheduler is empty. Give an address or a scheduler file.")
    from .cluster import join_cluster

    with join_cluster(client, limit) as cluster:
        yield cluster
