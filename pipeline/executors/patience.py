"""How long a run waits for what a site starts in its own time."""

import dask.config
from dask.utils import parse_timedelta

from ...stages.errors import InputError

_DEFAULTS = {"scheduler": "60s", "workers": "24h"}


def seconds_for(what: str) -> float:
    """The bound that Dask's configuration sets under `unsmear.wait`."""
    given = dask.config.get(f"unsmear.wait.{what}", _DEFAULTS[what])
    try:
        return float(parse_timedelta(given))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f'unsmear.wait.{what} in Dask\'s configuration must be a time such as "10m", '
            f"not {given!r}."
        ) from error


def in_words(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{seconds / size:.3g} {unit}"
