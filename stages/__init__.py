"""The mathematics: typed functions on labelled arrays, with no Dask and no files.

Other packages write their stages with the names in `__all__`. The modules below are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Constraint",
    "DataTerm",
    "Estimate",
    "Footprint",
    "Frames",
    "Image",
    "InputError",
    "Inputs",
    "Level",
    "LocalEnergy",
    "Parameters",
    "Patches",
    "Psfs",
    "Weighted",
    "Window",
    "across_field",
    "centres_of",
    "halo_for",
    "journal",
    "label_image",
    "label_psfs",
    "stage",
]

if TYPE_CHECKING:
    from . import journal
    from .blind.steps import Estimate, Level
    from .errors import InputError
    from .final.data_term import DataTerm
    from .final.field import across_field, halo_for
    from .frames import Frames
    from .inputs import Inputs
    from .ports import Constraint, Image, Patches, Psfs, Window, centres_of, label_image, label_psfs
    from .registry import Footprint, Parameters, stage
    from .walk.energy import LocalEnergy, Weighted
else:
    # Loaded on first use, so that `unsmear --help` does not wait for NumPy.
    _HOMES = (
        *("errors", "ports", "inputs", "registry", "frames"),
        *("blind.steps", "final.data_term", "final.field", "walk.energy"),
    )

    def __getattr__(name):
        if name == "journal":
            return import_module(".journal", __name__)
        for home in _HOMES if name in __all__ else ():
            if found := vars(import_module(f".{home}", __name__)).get(name):
                return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
