"""The final pass: all frames together, under a swappable prior."""

from functools import partial

import numpy as np
from pydantic import Field, PositiveInt

from ..canvas import lay_out
from ..fourier import forward, inverse, power, transfer
from ..ports import Array, Image, Psfs, Window
from ..registry import Footprint, Parameters, stage
from .field import across_field, halo_for
from .priors import Prior, Problem


class Deconvolve(Parameters):
    prior: Prior = Field(
        {"use": "total-variation"},
        validate_default=True,
        description="What sharp pictures look like.",
    )
    turns: PositiveInt = Field(20, description="Iterations.")


def _footprint(psf: Psfs, channels: int, settings: Deconvolve) -> Footprint:
    return Footprint(halo_for(psf), psf.sizes["dy"], channels * (60 + 24 * psf.sizes["frame"]))


@stage("deconvolve", footprint=_footprint)
def deconvolve(frames: Window, psf: Psfs, settings: Deconvolve) -> Image:
    """Remove a known blur from all frames together."""
    return across_field(frames, psf, partial(_solve, settings=settings))


def _solve(window: Window, kernels: Array, settings: Deconvolve) -> Array:
    canvas = lay_out(window["value"].values, window["known"].values, kernels.shape[-1])
    precision = window["noise"].values ** -2.0
    share = (precision / precision.sum()).astype(np.float32)[:, None, None, None]
    blur = transfer(kernels, canvas.shape)
    strength = (share * power(blur)).sum(0)
    origin = int(window["y"][0]), int(window["x"][0])
    problem = Problem(
        canvas.observed.shape[1:],
        origin,
        window.attrs["colour"],
        float(precision.sum() ** -0.5),
        settings.turns,
    )
    regulariser = settings.prior(problem)
    observed, latent = canvas.observed, canvas.observed[0].copy()
    for turn in range(settings.turns):
        pull = regulariser(latent, turn)
        data = (share * blur.conj() * forward(observed)).sum(0)
        spectrum = (data + forward(pull.force)) / (strength + pull.stiffness)
        latent = inverse(spectrum, canvas.shape)
        observed = np.where(canvas.known[:, None], observed, inverse(blur * spectrum, canvas.shape))
    return canvas.crop(latent)
