"""The interface that local threads and clusters share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar
from uuid import uuid4

from dask.task_spec import DataNode, Task

from ...graphs.tasks import Executor
from ..storage import AnyPath

Result = TypeVar("Result")


@dataclass(frozen=True)
class Capacity:
    """The threads and the memory of one worker process."""

    threads: int
    memory: int
    processes: int = 1
    remote: bool = False


@dataclass(frozen=True)
class Demand:
    """What a run needs of workers that are yet to be started."""

    memory: int
    """The peak of one worker process."""
    tasks: int


class Machines(Executor):
    """An executor that several runs may use at once."""

    capacity: Capacity

    @abstractmethod
    def reserve(self, memory: int, threads: int) -> AbstractContextManager["Machines"]:
        """Wait until a run can have this memory, and hold it to this many tasks at a time."""

    @abstractmethod
    def seeing(self, paths: Sequence[AnyPath]) -> "Machines":
        """These machines, refusing any worker that cannot see all of `paths`."""

    def threads_for_one_task(self) -> int:
        """How many threads a run's only task may use without taking cores from others."""
        return 1

    def call(self, name: str, function: Callable[..., Result], *arguments: Any) -> Result:
        """Run one function as a task."""
        results: list[Result] = []
        task = Task(f"{name}-{uuid4().hex}", function, *(DataNode(None, a) for a in arguments))
        self.run([task], {task.key: results.append})
        return results[0]
