"""Watching a run: progress bars on a terminal, plain lines in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..run.record import Observer
from .terminal import printable, say

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


class Lines(Observer):
    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet

    def notice(self, message: str) -> None:
        if not self.quiet:
            say("note", message)

    def warn(self, message: str) -> None:
        say("warning", message)


class Bars(Lines):
    def __init__(self, bars: "Progress") -> None:
        super().__init__(quiet=False)
        self.bars = bars
        self.rows: dict[str, tuple[TaskID, int]] = {}

    def expect(self, label: str, tasks: int) -> None:
        self.bars.start()  # not before: its thread would keep a batch from forking
        # A lone task has no share to show, so its bar pulses.
        row = self.bars.add_task(printable(label), total=tasks if tasks > 1 else None)
        self.rows[label] = row, tasks

    def advance(self, label: str) -> None:
        row, tasks = self.rows[label]
        self.bars.update(row, advance=1, visible=tasks > 1)


@contextmanager
def watching(quiet: bool) -> Iterator[Observer]:
    if quiet or not sys.stderr.isatty():
        yield Lines(quiet)
        return
    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True, markup=False, emoji=False, highlight=False),
        transient=True,
        redirect_stdout=False,
    )
    try:
        yield Bars(bars)
    finally:
        bars.stop()
