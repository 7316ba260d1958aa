"""The final pass: all frames together, under a swappable prior."""

import numpy as np
from pydantic import Field, NonNegativeInt

from ..ports import Array, Image, Psfs, Window
from ..registry import Footprint, Parameters, Step, stage
from .data_term import DataTerm
from .field import across_field, halo_for
from .lights import without_lights


class Prior(Step):
    """Gives the sharp picture (c, y, x) on the data term's canvas."""

    role = "prior"

    def __call__(self, data: DataTerm) -> Array:
        return np.asarray(self.run(data))


class Deconvolve(Parameters):
    prior: Prior = Field(
        {"use": "sparse-dct"}, validate_default=True, description="What sharp pictures look like."
    )
    light_iterations: NonNegativeInt = Field(
        50, description="Iterations around clipped lights; 0 takes clipped pixels as they are."
    )


def _footprint(psf: Psfs, channels: int, settings: Deconvolve) -> Footprint:
    frames = psf.sizes["frame"]
    return Footprint(
        halo_for(psf), psf.sizes["dy"], 30 + 10 * frames + channels * (30 + 28 * frames)
    )


@stage("deconvolve", footprint=_footprint)
def deconvolve(frames: Window, psf: Psfs, settings: Deconvolve) -> Image:
    """Remove a known blur from all frames together."""

    def solve(window: Window, kernels: Array) -> Array:
        value = without_lights(window, kernels, settings.light_iterations)
        data = DataTerm(window.assign(value=window["value"].copy(data=value)), kernels)
        return data.canvas.crop(settings.prior(data))

    return across_field(frames, psf, solve)
