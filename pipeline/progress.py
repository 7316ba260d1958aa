"""One progress bar for a whole run: its phase in plain words, and the time that the phase needs."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from html import escape
from threading import Event, Thread
from typing import Any

from ..graphs.estimation import ESTIMATION
from ..graphs.graph import RESULT
from ..stages.operators.compiled import is_compiling

_PHASES = {
    ESTIMATION: "Measuring the noise and the blur",
    "time points": "Measuring the blur of each time point",
    RESULT: "Removing the blur",
    "checks": "Checking the stored tiles",
    "pyramid": "Building the pyramid",
    "write": "Writing the file",
    "parts": "Checking each part",
    "jobs": "Restoring the pictures",
}
TICK_SECONDS = 0.5


@dataclass(frozen=True)
class Status:
    """What a bar shows."""

    phase: str
    share: float | None
    """Of the phase's tasks, those that have ended; None for a lone task."""
    seconds_left: float | None

    @property
    def words(self) -> str:
        return ", ".join(filter(None, (self.phase, self.time_left)))

    @property
    def time_left(self) -> str:
        if self.seconds_left is None:
            return ""
        for unit, seconds in ("h", 3600), ("min", 60):
            if self.seconds_left >= 2 * seconds:
                return f"about {self.seconds_left / seconds:.0f} {unit} left"
        return f"about {max(self.seconds_left, 1):.0f} s left"


@dataclass
class _Phase:
    tasks: int
    start: float
    done: int = 0
    last: float = 0
    """When a task last ended."""


class Meter:
    """Counts a run's tasks. Another thread may ask for the status at any time."""

    def __init__(self) -> None:
        self._phases: dict[str, _Phase] = {}

    def expect(self, label: str, tasks: int) -> None:
        earlier = {name: phase for name, phase in self._phases.items() if name != label}
        self._phases = earlier | {label: _Phase(tasks, time.monotonic())}

    def advance(self, label: str) -> None:
        phase = self._phases[label]
        phase.last = time.monotonic()
        phase.done += 1

    def status(self) -> Status | None:
        """Of the phase that began last, unless it has ended and another has not."""
        phases = list(self._phases.items())
        if not phases:
            return None
        label, phase = ([p for p in phases if p[1].done < p[1].tasks] or phases)[-1]
        left = None
        if 0 < phase.done < phase.tasks:
            now, each = time.monotonic(), (phase.last - phase.start) / phase.done
            # A task that takes longer than the others uses up no more than its own share.
            left = each * (phase.tasks - phase.done) - min(now - phase.last, each)
        share = phase.done / phase.tasks if phase.tasks > 1 else None
        remark = " (compiling its loops first)" if is_compiling() else ""
        return Status(_PHASES.get(label, label) + remark, share, left)


class Bar(Meter, ABC):
    """A meter that draws itself twice a second, so a short run shows nothing."""

    def __init__(self) -> None:
        super().__init__()
        self._closed = Event()
        self._ticker = Thread(target=self._tick, name="unsmear-progress", daemon=True)

    def expect(self, label: str, tasks: int) -> None:
        super().expect(label, tasks)
        if self._ticker.ident is None:  # not before: a thread would keep a batch from forking
            self._ticker.start()

    def close(self) -> None:
        self._closed.set()
        if self._ticker.ident is not None:
            self._ticker.join()
        self.erase()

    def _tick(self) -> None:
        while not self._closed.wait(TICK_SECONDS):
            if status := self.status():
                self.draw(status)

    @abstractmethod
    def draw(self, status: Status) -> None: ...

    @abstractmethod
    def erase(self) -> None: ...


class TerminalBar(Bar):
    """On standard error. What else is written there appears above it."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._live = Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False
        )

    def draw(self, status: Status) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        row, known = Table.grid(padding=(0, 1)), status.share is not None
        bar = ProgressBar(1 if known else None, status.share or 0, width=24)
        row.add_row(status.phase, bar, f"{status.share:4.0%}" if known else "", status.time_left)
        self._live.start()
        self._live.update(row, refresh=True)

    def erase(self) -> None:
        if self._live.is_started:
            self._live.stop()


class NotebookBar(Bar):
    """Plain HTML that is updated in place, so that it needs no widget extension."""

    def __init__(self) -> None:
        super().__init__()
        self._output: Any = None

    def draw(self, status: Status) -> None:
        from IPython.display import display

        value = "" if status.share is None else f' value="{status.share:.3f}"'
        html = f'<progress{value} style="width: 16em"></progress> {escape(status.words)}'
        bundle = {"text/html": html, "text/plain": status.words}
        if self._output:
            self._output.update(bundle, raw=True)
        else:
            self._output = display(bundle, raw=True, display_id=True)

    def erase(self) -> None:
        if self._output:
            self._output.update({"text/plain": "", "text/html": ""}, raw=True)
