"""What the commands that compute have in common: the machines, the progress bar and messages."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from typing import Any

from ..calls import machines_for
from ..executors import Demand, Machines
from ..progress import Meter, TerminalBar
from ..run.record import Observer
from .terminal import say


class Terminal(Observer):
    """Prints notices and warnings on standard error."""

    def __init__(self, quiet: bool, meter: Meter | None = None) -> None:
        super().__init__(meter)
        self.quiet = quiet

    def notice(self, message: str) -> None:
        if not self.quiet:
            say("note", message)

    def warn(self, message: str) -> None:
        say("warning", message)


@contextmanager
def session(
    options: Mapping[str, Any],
    quiet: bool = False,
    demand: Callable[[Machines], Demand] | None = None,
    dry: bool = False,
) -> Iterator[tuple[Machines, Observer]]:
    with closing(TerminalBar()) if sys.stderr.isatty() and not quiet else nullcontext() as meter:
        observer = Terminal(quiet, meter)
        with machines_for(options, observer, demand, dry) as machines:
            yield machines, observer
