"""A dask.distributed cluster whose workers share the caller's storage."""

import asyncio
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from queue import Empty, SimpleQueue
from threading import Event
from typing import Any
from uuid import uuid4

from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError, FutureCancelledError
from distributed.comm.core import CommClosedError
from distributed.deploy.cluster import Cluster as Deployment

from ...stages.errors import InputError, RunError
from ..storage import AnyPath
from ..version import __version__
from .base import Capacity, Machines
from .connecting import connect
from .requirements import Requirements, check_versions, checked, worker_capacity
from .roster import POLL_SECONDS, Roster

BATCH = 512
"""How many tasks of a stream go to the scheduler together."""
_AHEAD_PER_THREAD, _MIN_AHEAD = 4, 1024
_MORE_DEATHS = 5
"""How often a task is tried again after Dask has blamed it for its workers' deaths."""


@dataclass
class Cluster(Machines):
    capacity: Capacity
    roster: Roster
    requirements: Requirements
    memory_given: bool = False
    stopped: Event = field(default_factory=Event)

    def share(self, value: Any) -> "Future[Any]":
        # A task, unlike scattered data, can be run again when its worker dies.
        task = Task(f"inputs-{uuid4().hex}", _identity, DataNode(None, value))
        with _explaining_lost_scheduler():
            return self._start([task], [task.key])[0]

    def run(
        self,
        tasks: Sequence[Task],
        receive: Mapping[Key, Callable[[Any], None]],
        keep: Sequence[Key] = (),
    ) -> list[Any]:
        with _explaining_lost_scheduler(), _Pending(self.roster, self.stopped) as pending:
            futures = self._start(self._with_checks(tasks), [*keep, *receive])
            pending.add(futures[len(keep) :])
            while pending:
                for key, result in pending.finished_results():
                    receive[key](result)
        return futures[: len(keep)]

    def stream(self, tasks: Iterable[Task], receive: Callable[[Any], None]) -> None:
        """Submit tasks in batches, only as far ahead as keeps the workers busy."""
        waiting, requirements = iter(tasks), self.share(self.requirements)
        with _explaining_lost_scheduler(), _Pending(self.roster, self.stopped) as pending:
            while True:
                ahead = max(_MIN_AHEAD, _AHEAD_PER_THREAD * self.roster.threads)
                while len(pending) < ahead and (batch := list(islice(waiting, BATCH))):
                    keys = [task.key for task in batch]
                    pending.add(self._start(self._with_checks(batch, requirements), keys))
                if not pending:
                    return
                for _, result in pending.finished_results():
                    receive(result)

    def reserve(self, memory: int, threads: int) -> AbstractContextManager[Machines]:
        """Each task was sized for one thread's share of a worker, so nothing need wait."""
        share = self.capacity.memory // self.capacity.threads
        needed = 0 if self.memory_given else min(memory // threads, share)
        requirements = replace(self.requirements, memory_per_thread=needed)
        return nullcontext(replace(self, requirements=requirements))

    def seeing(self, paths: Sequence[AnyPath]) -> Machines:
        requirements = replace(self.requirements, paths=tuple(paths))
        with _explaining_lost_scheduler():
            # A worker that cannot answer has left, or is checked by its first task.
            faults = self.roster.client.run(requirements.unmet, on_error="ignore")
        if fault := next(filter(None, faults.values()), None):
            raise InputError(fault)
        return replace(self, requirements=requirements)

    def _with_checks(self, tasks: Sequence[Task], requirements: Any = None) -> list[Task]:
        """The tasks, each made to check its worker first."""
        shared = []
        if requirements is None:
            name = f"requirements-{uuid4().hex}"
            shared = [Task(name, _identity, DataNode(None, self.requirements))]
            requirements = TaskRef(name)
        return shared + [
            Task(task.key, checked, requirements, task.func, *task.args, **task.kwargs)
            for task in tasks
        ]

    def _start(self, tasks: Sequence[Task], keys: list[Key]) -> "list[Future[Any]]":
        if self.stopped.is_set():
            raise RunError("the run was stopped.")
        return list(self.roster.client.get({task.key: task for task in tasks}, keys, sync=False))


class _Pending(AbstractContextManager["_Pending"]):
    """The tasks whose results are awaited. Each wait is short, so that the roster is polled."""

    def __init__(self, roster: Roster, stopped: Event) -> None:
        self.roster, self.stopped = roster, stopped
        self._futures: dict[Key, Future[Any]] = {}
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()
        self._deaths: Counter[Key] = Counter()
        self._finished = 0
        self._finished_at_death: dict[Key, int] = {}

    def __len__(self) -> int:
        return len(self._futures)

    def __exit__(self, *_: object) -> None:
        for future in self._futures.values():
            future.release()

    def add(self, futures: Iterable["Future[Any]"]) -> None:
        for future in futures:
            self._futures[future.key] = future
            future.add_done_callback(self._ended.put)

    def finished_results(self) -> Iterator[tuple[Key, Any]]:
        """The results that are ready, after a short wait for the first."""
        self._poll()
        ended = []
        with suppress(Empty):
            ended.append(self._ended.get(timeout=POLL_SECONDS / 4))
            while len(ended) < BATCH:
                ended.append(self._ended.get_nowait())
        settled = [future for future in ended if not self._retry_if_killed(future)]
        try:
            results = self._gather(settled) if settled else []
        except KilledWorker:  # a result was lost with its worker, and so was its second try
            self.add(settled)
            return
        for future, result in zip(settled, results, strict=True):
            self._finished += 1
            self._futures.pop(future.key).release()
            yield future.key, result

    def _gather(self, futures: "list[Future[Any]]") -> list[Any]:
        client: Any = self.roster.client
        gathering = asyncio.run_coroutine_threadsafe(
            client.gather(futures, asynchronous=True), client.loop.asyncio_loop
        )
        try:
            while not wait([gathering], POLL_SECONDS / 4).done:
                self._poll()
            return list(gathering.result())
        finally:
            gathering.cancel()

    def _retry_if_killed(self, future: "Future[Any]") -> bool:
        """Submit a task again if Dask gave up on it because its workers died; return whether so.

        Dask blames a task for three deaths, but at a queue's time limit all workers die in turn.
        So a task gets more tries as long as other tasks finish in between.
        """
        if future.status != "error":
            return False
        error, key = future.exception(), future.key
        self.roster.poll(at_once=True)  # a new worker of another version may be the cause
        if not isinstance(error, KilledWorker):
            return False
        self._deaths[key] += 1
        stuck = self._finished == self._finished_at_death.get(key)
        if stuck or self._deaths[key] > _MORE_DEATHS:
            raise RunError(
                f"the task {error.task} was running each time that a worker died. "
                "Give the workers more memory or time, or set a smaller --memory."
            ) from error
        self._finished_at_death[key] = self._finished
        future.retry()
        self.add([future])
        return True

    def _poll(self) -> None:
        if self.stopped.is_set():
            raise RunError("the run was stopped.")
        self.roster.poll()


@contextmanager
def join_cluster(
    target: Client | Deployment | str | os.PathLike[str],
    memory: int | None,
    tell: Callable[[str], None],
    replace_workers: Callable[[], None] = lambda: None,
    before_waiting: Callable[[], object] = lambda: None,
) -> Iterator[Cluster]:
    """Connect to a cluster and check it. A client or cluster that was passed in is left open."""
    with _client_for(target, tell) as client:
        roster, stopped = Roster(client, tell, replace_workers), Event()
        with _explaining_lost_scheduler():
            check_versions(client, __version__)
            if not client.nthreads():
                before_waiting()
            capacity = _capacity(roster, memory)
        roster.started = True
        try:
            yield Cluster(capacity, roster, Requirements(__version__), bool(memory), stopped)
        finally:
            stopped.set()  # a batch's other jobs end with it


def _client_for(target: Any, tell: Callable[[str], None]) -> AbstractContextManager[Client]:
    if isinstance(target, Client):
        return nullcontext(target)
    if isinstance(target, Deployment):
        return Client(target, set_as_default=False)
    return connect(os.path.expanduser(target), tell)  # noqa: PTH111


def _capacity(roster: Roster, memory: int | None) -> Capacity:
    """The capacity of the worker that has least memory for each thread, once there is one."""
    client = roster.client
    roster.poll(at_once=True)
    # An adaptive cluster starts a worker only for a task, and keeps it while that has a result.
    demand = None if roster.workers else client.submit(int, key=f"first-worker-{uuid4().hex}")
    while not (workers := client.run(worker_capacity, on_error="ignore").values()):
        time.sleep(POLL_SECONDS / 4)
        roster.poll()
    roster.poll(at_once=True)
    del demand
    threads, least = min(workers, key=lambda worker: (memory or worker[1]) / worker[0])
    return Capacity(threads, memory or least, len(workers), remote=True)


@contextmanager
def _explaining_lost_scheduler() -> Iterator[None]:
    try:
        yield
    except (FutureCancelledError, CommClosedError, ClosedClientError) as error:
        raise RunError("the scheduler was lost, or it cancelled the run.") from error


def _identity(value: Any) -> Any:
    return value
