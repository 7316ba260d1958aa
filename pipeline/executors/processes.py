"""Dask's local scheduler on forked processes, for whole jobs too small to share one interpreter.

A small job holds the GIL for half its time, so threads cannot fill the cores with such jobs.
A fork starts with every library loaded.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from dask.local import get_async
from dask.task_spec import Task
from dask.typing import Key


@dataclass(frozen=True)
class Processes:
    pool: ProcessPoolExecutor
    count: int

    def run(self, tasks: Sequence[Task], receive: Callable[[Key, Any], None]) -> set[Key]:
        """Run independent tasks until a process dies. Give those that were running if one did."""
        running: set[Key] = set()

        def begun(key: Key, *_: Any) -> None:
            running.add(key)

        def ended(key: Key, result: Any, *_: Any) -> None:
            running.remove(key)
            receive(key, result)

        graph, callbacks = {task.key: task for task in tasks}, [(None, None, begun, ended, None)]
        with suppress(BrokenProcessPool):
            get_async(self.pool.submit, self.count, graph, list(graph), callbacks=callbacks)
        return running


def can_fork() -> bool:
    """A fork is unsafe on other systems, and wherever another thread might hold a lock."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def forked(count: int) -> Iterator[Processes]:
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _follow_parent)
    try:
        pool.submit(int).result()  # forks them all now, before the caller starts any thread
        yield Processes(pool, count)
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
