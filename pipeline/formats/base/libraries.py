"""The formats' third-party libraries: importing them late, and silencing their warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from threading import RLock
from typing import Any

from ....stages.errors import InputError

# The filters are global: two threads that overlapped would restore each other's.
_filters = RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore the libraries' warnings about headers that bend their standard, as many do."""
    with _filters, warnings.catch_warnings(action="ignore"):
        yield


_PACKAGES = {
    "astropy.io.fits": ("astropy", "fits"),
    "czifile": ("czifile", "microscopy"),
    "liffile": ("liffile", "microscopy"),
    "nd2": ("nd2", "microscopy"),
    "pi_heif": ("pi-heif", "camera"),
    "rawpy": ("rawpy", "camera"),
}


def library(module: str, name: str, kind: str) -> Any:
    """Import an optional module, or raise an error that names the extra which `name` needs."""
    try:
        with quietly():
            return import_module(module)
    except ImportError as error:
        package, extra = _PACKAGES[module]
        raise InputError(
            f'{name} is {kind}, which needs {package}: pip install "unsmear[{extra}]"'
        ) from error
