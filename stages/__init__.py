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
    "Observation",
    "Parameters",
    "Patches",
    "Prior",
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
    from .errors import InputError
    from .final.field import across_field, halo_for
    from .final.prior_step import DataTerm
    from .model.frames import Frames
    from .model.inputs import Inputs
    from .model.observation import Observation
    from .model.ports import (
        Constraint,
        Image,
        Patches,
        Psfs,
        Window,
        centres_of,
        label_image,
        label_psfs,
    )
    from .model.registry import Footprint, Parameters, stage
    from .model.steps import Estimate, Level
    from .papers.xiao2015.energy import LocalEnergy, Weighted
    from .priors.prior import Prior
else:
    # Loaded on first use, so that `unsmear --help` does not wait for NumPy.
    _HOMES = (
        "errors",
        "model",
        "priors.prior",
        "final.prior_step",
        "final.field",
        "papers.xiao2015.energy",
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
