"""Blind and non-blind deconvolution of photographs, scans and microscope stacks.

`deconvolve` and `estimate_psf` work on arrays. `restore`, `plan` and `batch` are the commands of
those names, for files and stores.
"""

from typing import TYPE_CHECKING

from . import pipeline
from .pipeline import __version__ as __version__

if TYPE_CHECKING:
    from .pipeline import *  # noqa: F403
else:
    __all__ = pipeline.__all__

    # Loaded on first use, so that `import unsmear` does not wait for NumPy and Dask.
    def __getattr__(name):
        if name in __all__:
            return getattr(pipeline, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
