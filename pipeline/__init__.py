"""Restoring pictures from Python: files and arrays in, labelled arrays and stores out."""

from importlib import import_module
from typing import TYPE_CHECKING

from .version import __version__ as __version__

__all__ = [
    "InputError",
    "RunError",
    "batch",
    "deconvolve",
    "estimate_psf",
    "open_store",
    "plan",
    "psf",
    "restore",
    "verify",
]

_HOMES = {
    "InputError": "..stages.errors",
    "RunError": "..stages.errors",
    "deconvolve": ".arrays",
    "estimate_psf": ".arrays",
}

if TYPE_CHECKING:
    from ..stages.errors import InputError, RunError
    from .api import batch, open_store, plan, psf, restore, verify
    from .arrays import deconvolve, estimate_psf
else:
    # Loaded on first use, so that `unsmear --help` does not wait for NumPy and Dask.
    def __getattr__(name):
        if name in __all__:
            return getattr(import_module(_HOMES.get(name, ".api"), __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
