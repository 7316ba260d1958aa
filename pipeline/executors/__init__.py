"""Where tasks run: in this process's threads, or on a dask.distributed cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from ...stages.errors import InputError
from ..sizes import parse_memory, whole_number
from .base import Capacity, Demand, Machines
from .threads import foreseen, local_threads

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy.cluster import Cluster as Deployment

__all__ = ["Capacity", "Demand", "Machines", "open_machines"]


@contextmanager
def open_machines(
    workers: int | None = None,
    memory: int | str | None = None,
    client: "Client | Deployment | str | os.PathLike[str] | None" = None,
    cluster: str | None = None,
    *,
    tell: Callable[[str], None] = lambda _: None,
    demand: Callable[[Machines], Demand] | None = None,
    dry: bool = False,
) -> Iterator[Machines]:
    """Start threads, join the cluster that `client` names, or submit jobs to the queue `cluster`.

    The jobs are sized by `demand`, which gets machines to plan on. If `dry`, none is submitted.
    """
    limit = None if memory is None else parse_memory(memory)
    workers = whole_number(workers, "--workers")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    opened: AbstractContextManager[Machines]
    if cluster is not None:
        if client is not None:
            raise InputError("--cluster starts a scheduler of its own. Leave out --scheduler.")
        if not isinstance(cluster, str):
            raise InputError('cluster= takes a name, such as "slurm". Give your own as client=.')
        from .queues import queued_workers

        assert demand
        opened = queued_workers(cluster.lower(), workers, limit, tell, demand, dry)
    elif client is None:
        opened = local_threads(workers, limit)
    elif workers is not None:
        raise InputError("--workers counts local threads; a cluster brings its own. Leave it out.")
    elif client == "":
        raise InputError("--scheduler is empty. Give an address or a scheduler file.")
    else:
        from .cluster import join_cluster

        opened = join_cluster(client, limit, tell, before_waiting=partial(_refuse_early, demand))
    with opened as machines:
        yield machines


def _refuse_early(demand: Callable[[Machines], Demand] | None) -> None:
    """Nobody should wait an hour for a worker, only to hear that a file is missing."""
    if demand:
        with foreseen(Capacity(1, 2**50, remote=True)) as machines:
            demand(machines)
