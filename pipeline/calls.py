"""What every call from Python has around it: progress, notices, and errors in Python's terms."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..stages.errors import InputError, RunError
from .formats.base.cache import release_pixels
from .progress import NotebookBar, TerminalBar
from .run.record import Observer
from .wording import in_python


class Caller(Observer):
    """Its messages name arguments in place of flags."""

    def worded(self, message: str) -> str:
        return in_python(message)


class _InNotebook(Caller):
    """Python's logging shows warnings by default, but not notices."""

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
    """Gives the observer that suits where Python runs."""
    if shell := _ipython():
        from .report.notebook import teach

        teach(shell)
    try:
        with _observer(quiet, in_notebook=hasattr(shell, "kernel")) as observer:
            yield observer
    except (InputError, RunError) as error:
        error.args = (in_python(str(error)),)
        if isinstance(error, RunError) or os.environ.get("UNSMEAR_TRACEBACK"):
            raise
        raise error.with_traceback(None) from None  # the fault lies in the call, not below it
    finally:
        release_pixels()  # the caller's process lives on


@contextmanager
def _observer(quiet: bool, in_notebook: bool) -> Iterator[Observer]:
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
