"""Dask's local scheduler on forked processes, for whole jobs too small to share one interpreter.

A small job holds the GIL for half its time, so threads cannot fill the cores with such jobs.
A fork starts with every library loaded. Each has its own pipe, so its death harms no other.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

from dask.local import get_async
from dask.task_spec import Task
from dask.typing import Key


class Processes:
    """A pool of forked processes, each at the other end of a pipe."""

    def __init__(self, pipes: list[Connection]) -> None:
        self.count = self._alive = len(pipes)
        self._idle: SimpleQueue[Connection | None] = SimpleQueue()
        self._lock = threading.Lock()
        for pipe in pipes:
            self._idle.put(pipe)

    def run(self, tasks: Sequence[Task], receive: Callable[[Key, Any], None]) -> None:
        """Run independent tasks, and hand each result to `receive`.

        The result is an `EOFError` if the task's process died, and None if no process was left.
        """
        graph = {task.key: Task(task.key, partial(self._call, task)) for task in tasks}
        callbacks = [(None, None, None, lambda key, result, *_: receive(key, result), None)]
        waiters = ThreadPoolExecutor(self.count)
        try:
            get_async(waiters.submit, self.count, graph, list(graph), callbacks=callbacks)
        finally:
            waiters.shutdown(wait=False)

    def _call(self, task: Task) -> Any:
        pipe, result = self._idle.get(), None
        try:
            if pipe:
                pipe.send(task)
                result = pipe.recv()
        except (EOFError, OSError):
            with self._lock:
                self._alive -= 1
                if not self._alive:
                    self._idle.put(None)
            return EOFError()
        self._idle.put(pipe)
        return result


def can_fork() -> bool:
    """A fork is unsafe on other systems, and wherever another thread might hold a lock."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def forked(count: int) -> Iterator[Processes]:
    """Fork `count` processes at once. Call it before starting any thread."""
    context, pipes, processes = multiprocessing.get_context("fork"), [], []
    try:
        for _ in range(count):
            ours, theirs = context.Pipe()
            with theirs:
                processes.append(context.Process(target=_serve, args=(theirs,), daemon=True))
                processes[-1].start()
            pipes.append(ours)
        yield Processes(pipes)
    finally:
        for process in processes[: len(pipes)]:
            process.kill()
            process.join()


def _serve(pipe: Connection) -> None:
    """Run the tasks that come through the pipe. Ignore Ctrl-C, and exit when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    while True:
        pipe.send(pipe.recv()())
