"""Dask's local scheduler, on one pool of threads."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from threading import Condition
from typing import Any

import psutil
from dask.local import get_async
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task
from dask.typing import Key
from threadpoolctl import threadpool_limits

from ..storage import AnyPath
from .base import Capacity, Machines

# How long an interrupted run waits for its running tasks, so that their tiles are kept.
_GRACE_SECONDS = 3


@dataclass
class _Memory:
    """The bytes that no run has reserved, and how many runs hold the rest."""

    free: int
    runs: int = 0
    changed: Condition = field(default_factory=Condition)


@dataclass
class Threads(Machines):
    capacity: Capacity
    pool: ThreadPoolExecutor
    memory: _Memory

    def share(self, value: Any) -> DataNode:
        return DataNode(None, value)

    def run(
        self,
        tasks: Sequence[Task],
        receive: Mapping[Key, Callable[[Any], None]],
        keep: Sequence[Key] = (),
    ) -> list[Any]:
        running: set[Future[Any]] = set()

        def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
            future = self.pool.submit(copy_context().run, function, *arguments)
            running.add(future)
            future.add_done_callback(running.discard)
            return future

        def hand_over(key: Key, result: Any, _: Any, state: dict[str, Any], __: Any) -> None:
            if key in receive:
                receive[key](result)
                state["cache"][key] = None  # or Dask would hold every tile until the end

        def start_in_order(_: Any, state: dict[str, Any]) -> None:
            """Dask takes the last first. Its own order may leave the longest task to the end."""
            ready = set(state["ready"])
            state["ready"][:] = [key for key in reversed(graph) if key in ready]

        graph = {task.key: task for task in tasks}
        callbacks = [(None, start_in_order, None, hand_over, None)]
        wanted = [list(keep), list(receive)]
        try:
            kept, _ = get_async(submit, self.capacity.threads, graph, wanted, callbacks=callbacks)
        except BaseException as error:
            wait(running.copy(), None if isinstance(error, Exception) else _GRACE_SECONDS)
            raise
        return [self.share(value) for value in kept]

    @contextmanager
    def reserve(self, memory: int, threads: int) -> Iterator[Machines]:
        memory = min(memory, self.capacity.memory)
        with self.memory.changed:
            self.memory.changed.wait_for(lambda: self.memory.free >= memory)
            self.memory.free -= memory
            self.memory.runs += 1
        try:
            yield replace(self, capacity=replace(self.capacity, threads=threads))
        finally:
            with self.memory.changed:
                self.memory.free += memory
                self.memory.runs -= 1
                self.memory.changed.notify_all()

    def threads_for_one_task(self) -> int:
        return self.capacity.threads if self.memory.runs == 1 else 1

    def seeing(self, paths: Sequence[AnyPath]) -> Machines:
        """Threads see whatever the caller sees, so there is nothing to check."""
        return self


@contextmanager
def local_threads(workers: int | None, memory: int | None) -> Iterator[Threads]:
    """At most one thread for each core; none of them starts threads of its own."""
    capacity = Capacity(min(workers or CPU_COUNT, CPU_COUNT), memory or memory_at_hand())
    threads = Threads(capacity, ThreadPoolExecutor(capacity.threads), _Memory(capacity.memory))
    try:
        with one_thread_per_task():
            yield threads
    finally:
        threads.pool.shutdown(wait=False)


@contextmanager
def for_planning(capacity: Capacity) -> Iterator[Machines]:
    """A local thread that reports `capacity`, to plan for workers that are not there yet."""
    with local_threads(1, None) as threads:
        yield replace(threads, capacity=capacity)


def one_thread_per_task() -> threadpool_limits:
    """Limit BLAS and OpenMP to one thread, since the tasks fill the cores."""
    # Only libraries that are loaded can be limited, and SciPy has a BLAS of its own.
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import_module("scipy.linalg")
    return threadpool_limits(1)


def memory_at_hand() -> int:
    """The bytes that this process holds or could get, within its container's or job's limit."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return int(min(limits))


def _limit_files() -> Iterator[Path]:
    """The files that may limit this process's control group and those above it, in v2 and v1."""
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                if not controllers:
                    yield root / folder / "memory.max"
                elif controllers == "memory":
                    yield root / "memory" / folder / "memory.limit_in_bytes"
