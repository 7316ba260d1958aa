"""Silences the libraries' warnings about headers that bend their standard, as many do."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock

# The filters are global: two threads that overlapped would restore each other's.
_filters = RLock()


@contextmanager
def quietly() -> Iterator[None]:
    with _filters, warnings.catch_warnings(action="ignore"):
        yield
