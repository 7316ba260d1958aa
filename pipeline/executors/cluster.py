"""A dask.distributed cluster whose workers share the caller's file system."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import Any
from uuid import uuid4

from dask.task_spec import DataNode, Task
from dask.typing import Key
from distributed import Client, Future, KilledWorker, as_completed
from distributed.client import FutureCancelledError
from distributed.comm.core import CommClosedError

from ...stages.errors import InputError, RunError
from ..version import __version__
from .base import Capacity, Machines
from .threads import memory_at_hand, one_thread_per_task

CONNECT_SECONDS = 4
FIRST_WORKER_SECONDS = 20


@dataclass
class Cluster(Machines):
    capacity: Capacity
    client: Client
    stopped: Event = field(default_factory=Event)

    def share(self, value: Any) -> "Future[Any]":
        # A task, unlike scattered data, can be run again when its worker dies.
        task = Task(f"inputs-{uuid4().hex}", _same, DataNode(None, value))
        return self._start([task], [task.key])[0]

    def run(
        self,
        tasks: Sequence[Task],
        receive: Mapping[Key, Callable[[Any], None]],
        keep: Sequence[Key] = (),
    ) -> list[Any]:
        futures = self._start(tasks, [*keep, *receive])
        kept, awaited = futures[: len(keep)], futures[len(keep) :]
        try:
            for future, result in as_completed(awaited, loop=self.client.loop, with_results=True):
                if self.stopped.is_set():
                    raise RunError("the run was stopped.")
                if isinstance(result, FutureCancelledError):
                    raise result
                receive[future.key](result)
                future.release()
        except KilledWorker as error:
            raise RunError(
                f"the task {error.task} was running each time that a worker died. "
                "Give the workers more memory, or set a smaller --memory."
            ) from error
        except (FutureCancelledError, CommClosedError) as error:
            raise RunError("the scheduler was lost, or it cancelled the run.") from error
        finally:
            for future in awaited:
                future.release()
        return kept

    def reserve(self, memory: int, threads: int) -> AbstractContextManager[Machines]:
        """Each task was sized for one thread's share of a worker, so nothing need wait."""
        return nullcontext(self)

    def check_sees(self, paths: Sequence[Path]) -> None:
        for worker, missing in self.client.run(_missing, [str(path) for path in paths]).items():
            if missing:
                raise InputError(
                    f"the worker {worker} cannot see {missing[0]}.\nInputs and output must be on "
                    "a file system that all workers share, under the same path."
                )

    def _start(self, tasks: Sequence[Task], keys: list[Key]) -> "list[Future[Any]]":
        if self.stopped.is_set():
            raise RunError("the run was stopped.")
        return list(self.client.get({task.key: task for task in tasks}, keys, sync=False))


@contextmanager
def join_cluster(target: Client | str | os.PathLike[str], memory: int | None) -> Iterator[Cluster]:
    """Connect if need be, and check the cluster. A client that was given is left open."""
    with nullcontext(target) if isinstance(target, Client) else _connect(str(target)) as client:
        try:
            client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError("the cluster has no workers. Start them first.") from error
        _check_versions(client)
        client.run(_limit_threads)
        cluster = Cluster(_capacity(client, memory), client)
        try:
            yield cluster
        finally:
            cluster.stopped.set()  # a batch's other jobs end with it


def _connect(target: str) -> Client:
    address = target
    if Path(target).is_file() or target.endswith(".json"):
        try:
            address = json.loads(Path(target).read_text(encoding="utf-8"))["address"]
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{target}: is not a scheduler file that can be read.") from error
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no scheduler answers at {address}. Give the address that `dask scheduler` prints, "
            "as in tcp://HOST:8786, or its scheduler file."
        ) from error


def _check_versions(client: Client) -> None:
    # Being local, this function is sent as code, and so runs where unsmear is missing.
    def installed() -> str:
        try:
            from importlib import import_module

            return f"unsmear {import_module('unsmear.pipeline').__version__}"
        except ImportError:
            return "no unsmear"

    found = {f"the worker {name}": version for name, version in client.run(installed).items()}
    found["the scheduler"] = client.run_on_scheduler(installed)
    for machine, version in found.items():
        if version != f"unsmear {__version__}":
            raise InputError(
                f"{machine} has {version}, but this is unsmear {__version__}. "
                "Install the same version on the scheduler and on every worker."
            )


def _capacity(client: Client, memory: int | None) -> Capacity:
    """The capacity of the worker that has least memory for each thread."""
    workers = client.run(_own_capacity).values()
    threads, least = min(workers, key=lambda worker: (memory or worker[1]) / worker[0])
    return Capacity(threads, memory or least, len(workers), remote=True)


def _own_capacity(dask_worker: Any) -> tuple[int, int]:
    manager = dask_worker.memory_manager
    # Above this share of its limit a worker pauses.
    usable = (manager.memory_limit or 0) * (manager.memory_pause_fraction or 1)
    return dask_worker.state.nthreads, int(usable) or memory_at_hand()


def _limit_threads() -> None:
    one_thread_per_task()


def _missing(paths: list[str]) -> list[str]:
    return [path for path in paths if not Path(path).exists()]


def _same(value: Any) -> Any:
    return value
