"""The method of Richardson (1972) and Lucy (1974), as it is, to compare with."""

import numpy as np
from pydantic import Field, PositiveInt

from ..data_terms.poisson_gaussian import PoissonGaussian
from ..model import Array, Footprint, Image, Observation, Parameters, Psfs, Window, stage
from ..solvers.scaled_gradient import scaled_gradient
from .field import across_channels, halo_for


class RichardsonLucy(Parameters):
    iterations: PositiveInt = Field(30, description="More give a sharper and noisier picture.")


def _footprint(psf: Psfs, channels: int, settings: RichardsonLucy) -> Footprint:
    frames = psf.sizes["frame"]
    return Footprint(
        halo_for(psf), psf.sizes["dy"], 20 + 30 * frames + channels * (24 + 36 * frames)
    )


@stage("richardson-lucy", footprint=_footprint)
def richardson_lucy(frames: Window, psf: Psfs, settings: RichardsonLucy) -> Image:
    """Multiply by Hᵀ(g / Hu) / Hᵀ1, from a flat start, with no prior, background or acceleration.

    Only the boundary differs from the textbook's: the light beyond it is unknown, not zero.
    """

    def solve(window: Window, kernels: Array) -> Array:
        black = np.float32(window.attrs["black"])
        light = np.maximum(window["value"].values - black, 0)
        photons = Observation.of_photons(light, window["known"].values)
        data = PoissonGaussian(photons, kernels, kernels.shape[-1], damping=1e-4)
        start = np.ones(data.excess.shape[1:], np.float32)
        scene = scaled_gradient([data], start, settings.iterations, accelerated=False)
        return np.asarray(data.crop(scene) + black)

    return across_channels(frames, psf, solve)
