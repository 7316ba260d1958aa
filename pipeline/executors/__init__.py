"""Where tasks run: in this process's threads, or on a dask.distributed cluster."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TYPE_CHECKING

from ...stages.errors import InputError
from ..sizes import parse_memory, whole_number
from .base import Capacity, Demand, Machines
from .threads import for_planning, local_threads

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
    warn: Callable[[str], None] = lambda _: None,
    demand: Callable[[Machines], Demand] | None = None,
    dry: bool = False,
) -> Iterator[Machines]:
    """Start threads, join the cluster that `client` names, or submit jobs to the queue `cluster`.

    `demand` plans the run on the machines that it is given, which sizes the queue's jobs. If
    `dry`, none is submitted. `tell` and `warn` receive notices and warnings.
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
        opened = queued_workers(cluster.lower(), workers, limit, tell, warn, demand, dry)
    elif client is None:
        opened = local_threads(workers, limit)
    elif workers is not None:
        raise InputError("--workers counts local threads; a cluster brings its own. Leave it out.")
    elif client == "":
        raise InputError("--scheduler is empty. Give an address or a scheduler file.")
    else:
        from .cluster import join_cluster

        opened = join_cluster(client, limit, tell, before_waiting=partial(_check_inputs, demand))
    with opened as machines:
        yield machines


def _check_inputs(demand: Callable[[Machines], Demand] | None) -> None:
    """Plan the run, so that a bad input is refused before a long wait for workers."""
    if demand:
        with for_planning(Capacity(1, 2**50, remote=True)) as machines:
            demand(machines)
