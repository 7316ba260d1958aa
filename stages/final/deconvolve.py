"""The final pass: all frames together, under a swappable prior."""

import numpy as np
from pydantic import Field, NonNegativeInt

from ..data_terms.least_squares import DataTerm
from ..data_terms.saturation import desaturated
from ..model import Array, Footprint, Image, Parameters, Psfs, Step, Window, stage
from .field import across_channels, across_field, halo_for


class Prior(Step):
    """Gives the sharp picture (c, y, x) on the data term's canvas.

    If its settings are `separable`, each channel comes alone, with its own noise and gaps.
    """

    role = "prior"

    def __call__(self, data: DataTerm) -> Array:
        return np.asarray(self.run(data))


class Deconvolve(Parameters):
    prior: Prior = Field(
        {"use": "sparse-dct"}, validate_default=True, description="What sharp pictures look like."
    )
    saturation_iterations: NonNegativeInt = Field(
        50, description="Iterations around saturated pixels; 0 takes them as they are."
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
        value = desaturated(window, kernels, settings.saturation_iterations)
        data = DataTerm(window.assign(value=window["value"].copy(data=value)), kernels)
        return data.canvas.crop(settings.prior(data))

    separable = getattr(settings.prior.settings, "separable", False)
    return (across_channels if separable else across_field)(frames, psf, solve)
