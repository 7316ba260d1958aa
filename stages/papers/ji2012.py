"""The final pass of Ji and Wang, which tolerates an inexact PSF."""

import math
from functools import partial

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import fft

from ..final.field import across_channels, halo_for
from ..model import Array, Footprint, Image, Parameters, Psfs, Window, stage
from ..operators.blur import Blur
from ..operators.canvas import Canvas, lay_out
from ..operators.compiled import compiled
from ..operators.framelets import analyse, synthesise

_LIPSCHITZ = 3.0  # each of the three unknowns adds at most 1


class RobustDeconvolve(Parameters):
    weight: PositiveFloat = Field(
        0.002, description="Weight of the framelets for frames of little noise: the paper's λ1."
    )
    noise_weight: NonNegativeFloat = Field(
        0.1, description="That weight is at least this share of the noise's standard deviation."
    )
    ringing: PositiveFloat = Field(
        5, description="The price of ringing, which is taken off the result: λ2/λ1."
    )
    residual: PositiveFloat = Field(
        8, description="The price of a misfit that is put down to the PSF: λ3/λ1."
    )
    levels: int = Field(1, ge=1, le=3, description="Levels of the framelet transform.")
    iterations: PositiveInt = Field(150, description="Steps of the accelerated proximal gradient.")


def _footprint(psf: Psfs, channels: int, settings: RobustDeconvolve) -> Footprint:
    frames, bands = psf.sizes["frame"], 8 * settings.levels + 1
    one_channel = 12 * bands + 36 * frames + 48
    halo = 2 * halo_for(psf)  # a wrong PSF rings further than a right one
    return Footprint(halo, psf.sizes["dy"], one_channel + channels * (8 * frames + 8))


@stage("robust-deconvolve", footprint=_footprint)
def robust_deconvolve(frames: Window, psf: Psfs, settings: RobustDeconvolve) -> Image:
    """Remove a blur whose PSF is only roughly known (Ji and Wang 2012, eq. 14).

    The frames are explained by a picture that is sparse in framelets, ringing that is sparse in
    the DCT, and a sparse residual. The low-pass band is free, or the ringing would take the
    picture's brightness. Channels are restored alone, and the misfit is averaged over frames.
    The paper's price of 2 for the residual leaves much of the blur in it, so it is higher here.
    """
    return across_channels(frames, psf, partial(_solve, settings=settings))


def _solve(window: Window, kernels: Array, settings: RobustDeconvolve) -> Array:
    canvas = lay_out(window["value"].values, window["known"].values, kernels.shape[-1])
    noise = math.sqrt(np.mean(window["noise"].values ** 2) / len(kernels))
    weight = max(settings.weight, settings.noise_weight * noise)
    restored = []
    for c in range(window.sizes["c"]):
        blur = Blur(kernels[:, [c % kernels.shape[1]]], canvas.known)
        restored.append(canvas.crop(_restore_channel(canvas, c, blur, weight, settings)))
    return np.stack(restored)


def _restore_channel(
    canvas: Canvas, c: int, blur: Blur, weight: float, settings: RobustDeconvolve
) -> Array:
    """Algorithm 2 of the paper, with κ = 1."""
    observed = canvas.observed[:, c]
    bands = _Sparse(analyse(observed.mean(0), settings.levels), weight, free=observed[0].size)
    ringing = _Sparse(np.zeros_like(observed[0]), weight * settings.ringing)
    residual = _Sparse(np.zeros_like(observed), weight * settings.residual)
    pace = 1.0
    for _ in range(settings.iterations):
        picture = synthesise(bands.ahead)
        scene = picture + fft.idctn(ringing.ahead, norm="ortho")
        misfit = blur(scene[None])[:, 0] + (residual.ahead - observed) * canvas.known
        slope = blur.adjoint(misfit[:, None])[0] / len(observed)
        last, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        momentum = (last - 1) / pace
        bands.descend(analyse(slope - picture, settings.levels), momentum, balance=1)
        ringing.descend(fft.dctn(slope, norm="ortho"), momentum)
        residual.descend(misfit, momentum)
    return synthesise(bands.value)


class _Sparse:
    """An unknown under an ℓ1 norm, but for its first `free` entries."""

    def __init__(self, start: Array, weight: float, free: int = 0) -> None:
        self.value, self.ahead = start, start.copy()
        self._parts = (slice(free), 0.0), (slice(free, None), weight / _LIPSCHITZ)

    def descend(self, slope: Array, momentum: float, balance: float = 0) -> None:
        """Step from `ahead`, where the gradient is `slope` + `balance` · `ahead`."""
        for part, threshold in self._parts:
            value, ahead, rise = (a.reshape(-1)[part] for a in (self.value, self.ahead, slope))
            _descend(value, ahead, rise, 1 - balance / _LIPSCHITZ, threshold, momentum)


@compiled
def _descend(
    value: Array, ahead: Array, slope: Array, keep: float, threshold: float, momentum: float
) -> None:
    kept, step = np.float32(keep), np.float32(1 / _LIPSCHITZ)
    limit, carry = np.float32(threshold), np.float32(momentum)
    for i in range(len(value)):
        moved = kept * ahead[i] - step * slope[i]
        moved -= min(max(moved, -limit), limit)
        ahead[i] = moved + carry * (moved - value[i])
        value[i] = moved
