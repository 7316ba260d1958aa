"""Counts, sizes and durations, as people write them."""

from numbers import Integral

from ..stages.errors import InputError

_MIN_MEMORY = 1_000_000


def whole_number(value: object, flag: str) -> int | None:
    """A plain `int` for any kind of integer, such as NumPy's."""
    if value is None:
        return None
    if not isinstance(value, Integral):
        raise InputError(f"{flag} must be a whole number, not {value!r}.")
    return int(value)


def parse_memory(size: int | str) -> int:
    from dask.utils import parse_bytes

    try:
        count = int(parse_bytes(size))
    except (ValueError, OverflowError, StopIteration):
        count = 0
    if count < _MIN_MEMORY:
        raise InputError(f'--memory "{size}": give a size with its unit, such as 800MB or 4GB.')
    return count


def format_seconds(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{round(seconds / size, 2):.3g} {unit}"


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e6:.0f} MB" if count >= 1e6 else f"{count / 1e3:.0f} kB"
