"""What a stage tells the user beside its result: choices, warnings and convergence."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

Choice = str | float | int | bool | list[float] | list[int] | list[str]


@dataclass
class Journal:
    """The entries of one task. Every value is JSON."""

    choices: dict[str, Choice] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    traces: dict[str, list[float]] = field(default_factory=dict)


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def collecting() -> Iterator[Journal]:
    """Collect the entries made inside the block. Outside any block they are dropped."""
    journal = Journal()
    token = _current.set(journal)
    try:
        yield journal
    finally:
        _current.reset(token)


def choose(name: str, value: Choice) -> None:
    """Record a value found from the data, under the name of the parameter that overrides it."""
    _journal().choices[name] = value


def notice(message: str) -> None:
    """Tell the user of a decision that they would want to know about."""
    _journal().notices.append(message)


def warn(message: str) -> None:
    """Tell the user that the result may not be what they hoped for."""
    _journal().warnings.append(message)


def trace(name: str, values: Iterable[float]) -> None:
    """Record how a quantity changed from one iteration to the next."""
    _journal().traces[name] = [float(value) for value in values]


def _journal() -> Journal:
    return _current.get() or Journal()
