"""The method of Richardson (1972) and Lucy (1974), as it is, to compare with."""

import numpy as np
from pydantic import Field, PositiveInt

from ..model import Array, Footprint, Image, Parameters, Psfs, Window, stage
from ..operators.blur import Blur
from ..operators.canvas import lay_out
from .field import across_channels, halo_for


class RichardsonLucy(Parameters):
    iterations: PositiveInt = Field(30, description="More give a sharper and noisier picture.")


def _footprint(psf: Psfs, channels: int, settings: RichardsonLucy) -> Footprint:
    frames = psf.sizes["frame"]
    return Footprint(
        halo_for(psf), psf.sizes["dy"], 20 + 30 * frames + channels * (20 + 24 * frames)
    )


@stage("richardson-lucy", footprint=_footprint)
def richardson_lucy(frames: Window, psf: Psfs, settings: RichardsonLucy) -> Image:
    """Multiply by Hᵀ(g / Hu) / Hᵀ1, from a flat start, with no prior, background or acceleration.

    Only the boundary differs from the textbook's: the light beyond it is unknown, not zero.
    """

    def solve(window: Window, kernels: Array) -> Array:
        black = np.float32(window.attrs["black"])
        light = np.maximum(window["value"].values - black, 0)
        canvas = lay_out(light, window["known"].values, kernels.shape[-1])
        blur = Blur(kernels, canvas.known)
        sensitivity = blur.adjoint(np.ones_like(canvas.observed))
        scene = np.ones_like(sensitivity)
        for _ in range(settings.iterations):
            ratio = blur.adjoint(canvas.observed / np.maximum(blur(scene), 1e-6))
            scene *= np.where(
                sensitivity > 1e-4, np.maximum(ratio, 0) / np.maximum(sensitivity, 1e-4), 1
            )
        return np.asarray(canvas.crop(scene) + black)

    return across_channels(frames, psf, solve)
