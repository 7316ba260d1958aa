"""What every call from Python has around it: progress, notices, and errors in Python's terms."""

import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from ..stages.errors import InputError, RunError
from .executors import Demand, Machines, open_machines
from .formats.base.cache import release_pixels
from .progress import NotebookBar, TerminalBar
from .run.record import Observer
from .wording import in_python


class Caller(Observer):
    """An observer for Python, whose messages name arguments in place of flags."""

    def worded(self, message: str) -> str:
        return in_python(message)


class _InNotebook(Caller):
    """Prints notices too, which Python's logging by default does not show."""

    def notice(self, message: str) -> None:
        super().notice(message)
        log = logging.getLogger("unsmear")
        if not (log.isEnabledFor(logging.INFO) and log.hasHandlers()):
            print(f"note: {self.worded(message)}")


_host: ContextVar[Caller | None] = ContextVar("host", default=None)


@contextmanager
def reporting_to(caller: Caller) -> Iterator[None]:
    """Send the progress and messages of the calls in this block to a program with its own display.

    An error that `caller` raises as it hears of a task ends the call.
    """
    token = _host.set(caller)
    try:
        yield
    finally:
        _host.reset(token)


@contextmanager
def python_call(quiet: bool = False) -> Iterator[Observer]:
    """Yield the observer for a terminal, a notebook or a host program, and reword errors."""
    draw_in_notebooks()
    try:
        with _observer(quiet) as observer:
            yield observer
    except (InputError, RunError) as error:
        if isinstance(error, InputError) and not os.environ.get("UNSMEAR_TRACEBACK"):
            # The fault lies in the call, so the frames below it would only hide the message.
            raise InputError(in_python(str(error))) from None
        error.args = (in_python(str(error)),)
        raise
    finally:
        release_pixels()  # the caller's process lives on


def machines_for(
    options: Mapping[str, Any],
    observer: Observer,
    demand: Callable[[Machines], Demand] | None = None,
    dry: bool = False,
) -> AbstractContextManager[Machines]:
    workers, memory, client, cluster = map(options.get, ("workers", "memory", "client", "cluster"))
    return open_machines(
        workers,
        memory,
        client,
        cluster,
        tell=observer.notice,
        warn=observer.warn,
        demand=demand,
        dry=dry,
    )


def draw_in_notebooks() -> None:
    if shell := _ipython():
        from .report.notebook import register_formatter

        register_formatter(shell)


@contextmanager
def _observer(quiet: bool) -> Iterator[Observer]:
    in_notebook = hasattr(_ipython(), "kernel")
    host, on_terminal = _host.get(), bool(sys.stderr and sys.stderr.isatty())
    if host or quiet or not (in_notebook or on_terminal):
        yield host or Caller()
        return
    bar = NotebookBar() if in_notebook else TerminalBar()
    try:
        yield _InNotebook(bar) if in_notebook else Caller(bar)
    finally:
        bar.close()


def _ipython() -> Any:
    module = sys.modules.get("IPython")
    return module and module.get_ipython()
