"""The summary of a batch: as JSON, as CSV and as an index page."""

import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Literal, get_args

from ...stages import journal
from ..run.record import Record
from ..storage import AnyPath, ResultKeptError, replacing
from ..version import __version__

FILES = "summary.json", "summary.csv", "index.html"
State = Literal["done", "skipped", "failed"]
_COLUMNS = "name", "state", "seconds", "output", "reason", "warnings"


@dataclass(frozen=True)
class Outcome:
    """How one job ended."""

    name: str
    state: State
    seconds: float = 0.0
    reason: str | None = None
    frames: list[str] = field(default_factory=list)
    output: str | None = None
    """Relative to the results' folder, like `report`."""
    report: str | None = None
    warnings: list[str] = field(default_factory=list)


def summarise(outcomes: Sequence[Outcome], seconds: float) -> Record:
    states = [outcome.state for outcome in outcomes]
    return {
        "version": __version__,
        "jobs": [asdict(outcome) for outcome in outcomes],
        "counts": {state: states.count(state) for state in get_args(State)},
        "seconds": round(seconds, 3),
    }


def write_summary(folder: AnyPath, summary: Record, index: bool) -> None:
    with _warning_if_kept(), replacing(folder / FILES[0], keep=True) as draft:
        draft.write_text(json.dumps(summary, indent=2) + "\n")
    # Excel takes a file without the byte-order mark for a legacy code page.
    with (
        _warning_if_kept(),
        replacing(folder / FILES[1], keep=True) as draft,
        draft.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(_COLUMNS)
        writer.writerows([_cell(job[column]) for column in _COLUMNS] for job in summary["jobs"])
    if index:
        write_index(folder / FILES[2], summary)


def write_index(page: AnyPath, summary: Record) -> None:
    from .. import report

    with _warning_if_kept():
        report.write_index(page, summary["jobs"])


@contextmanager
def _warning_if_kept() -> Iterator[None]:
    """A summary that is open in another program must not fail a batch whose jobs are done."""
    try:
        yield
    except ResultKeptError as error:
        journal.warn(str(error))


def _cell(value: str | float | list[str] | None) -> str | float:
    """A value that a spreadsheet shows as it is, and never runs as a formula."""
    if isinstance(value, int | float):
        return value
    text = " ".join((" ".join(value) if isinstance(value, list) else value or "").splitlines())
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
