"""Watching a run: a progress bar on a terminal, plain lines in a log."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ..progress import Meter, TerminalBar
from ..run.record import Observer
from .terminal import say


class Lines(Observer):
    def __init__(self, quiet: bool, meter: Meter | None = None) -> None:
        super().__init__(meter)
        self.quiet = quiet

    def notice(self, message: str) -> None:
        if not self.quiet:
            say("note", message)

    def warn(self, message: str) -> None:
        say("warning", message)


@contextmanager
def watching(quiet: bool) -> Iterator[Observer]:
    if quiet or not sys.stderr.isatty():
        yield Lines(quiet)
        return
    with closing(TerminalBar()) as bar:
        yield Lines(quiet, bar)
