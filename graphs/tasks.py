"""What all of a graph's Dask tasks share: their names, their executor and their logs."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import islice
from typing import Any, Protocol

from dask.task_spec import Task
from dask.typing import Key

from ..stages.errors import InputError, RunError
from ..stages.journal import Journal, collecting
from .aliases import Table
from .graph import Node
from .tiling import TASKS_AT_ONCE

MAX_MESSAGES = 2000
"""The most notices, and warnings, that a table keeps: one for every frame, not for every tile."""


class Executor(Protocol):
    """A Dask scheduler, in threads or on a cluster."""

    def share(self, value: Any) -> Any:
        """A handle that stands for `value` among the arguments of tasks."""

    def run(
        self,
        tasks: Sequence[Task],
        receive: Mapping[Key, Callable[[Any], None]],
        keep: Sequence[Key] = (),
    ) -> list[Any]:
        """Run tasks, and hand the results named in `receive` over as they come.

        The results named in `keep` stay where they were computed; their handles are returned.
        """

    def stream(self, tasks: Iterable[Task], receive: Callable[[Any], None]) -> None:
        """Run any number of independent tasks, and hold only some of them in memory."""
        waiting = iter(tasks)
        while some := list(islice(waiting, TASKS_AT_ONCE)):
            self.run(some, {task.key: receive for task in some})


class Progress(Protocol):
    """Is told how many tasks are coming under a label, and when one ends."""

    def expect(self, label: str, tasks: int) -> None: ...

    def advance(self, label: str) -> None: ...


@dataclass
class TaskLog:
    """The time and the journal of one task."""

    journal: Journal
    seconds: float = 0.0


@dataclass
class TableLog:
    """The logs of one table's tasks, added up."""

    tasks: int = 0
    seconds: float = 0.0
    choices: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    traces: dict[str, list[float]] = field(default_factory=dict)
    earlier_table: Table | None = None
    """The table as an earlier run had it, if that run did these tasks."""

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "earlier_table"}

    def add(self, task_log: TaskLog) -> None:
        """Count a task and keep its new messages."""
        self.tasks += 1
        self.seconds = round(self.seconds + task_log.seconds, 4)
        journal = task_log.journal
        for kept, new in (self.notices, journal.notices), (self.warnings, journal.warnings):
            fresh = [message for message in dict.fromkeys(new) if message not in kept]
            kept += fresh[: MAX_MESSAGES - len(kept)]

    def keep_choices(self, journals: Sequence[Journal]) -> None:
        """Keep choices and traces. A choice that differs between patches becomes a list."""
        for name in dict.fromkeys(name for journal in journals for name in journal.choices):
            values = [journal.choices.get(name) for journal in journals]
            self.choices[name] = values[0] if values.count(values[0]) == len(values) else values
        for number, journal in enumerate(journals):
            suffix = f", patch {number}" if len(journals) > 1 else ""
            self.traces |= {name + suffix: values for name, values in journal.traces.items()}


@contextmanager
def logged(node: Node, place: str = "") -> Iterator[TaskLog]:
    """Time a task, collect its journal, and name it if it fails."""
    start = time.perf_counter()
    with collecting() as journal:
        task_log = TaskLog(journal)
        try:
            yield task_log
        except (InputError, RunError, OSError, MemoryError):
            raise
        except Exception as error:
            raise RunError(
                f'[{node.name}]: the stage "{node.stage.name}" failed{place}: '
                f"{type(error).__name__}: {error}"
            ) from error
    task_log.seconds = time.perf_counter() - start
