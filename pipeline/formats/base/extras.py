"""Libraries that only some formats need, and that are installed as extras."""

from importlib import import_module
from typing import Any

from ....stages.errors import InputError
from .quiet import quietly

_PACKAGES = {
    "astropy.io.fits": ("astropy", "fits"),
    "czifile": ("czifile", "microscopy"),
    "liffile": ("liffile", "microscopy"),
    "nd2": ("nd2", "microscopy"),
    "pi_heif": ("pi-heif", "camera"),
    "rawpy": ("rawpy", "camera"),
}


def library(module: str, name: str, kind: str) -> Any:
    """A module, or a message that says how to install it for the file `name`."""
    try:
        with quietly():
            return import_module(module)
    except ImportError as error:
        package, extra = _PACKAGES[module]
        raise InputError(
            f'{name} is {kind}, which needs {package}: pip install "unsmear[{extra}]"'
        ) from error
