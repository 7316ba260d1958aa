"""Ji and Wang (2012): non-blind deconvolution that tolerates an inexact kernel.

The frame is f = A(Wᵀc + Cᵀh) + u + noise, where A is the blur, W the framelet transform and C the
DCT. The picture's coefficients c, the ringing h and the residual u each have an ℓ1 prior (eq. 11).
"""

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

_L = 3.0  # the Lipschitz constant of ∇Φ; each of the three unknowns adds at most 1


class RobustDeconvolve(Parameters):
    weight: PositiveFloat = Field(
        0.002, description="Weight of the framelets for frames of little noise: the paper's λ1."
    )
    noise_weight: NonNegativeFloat = Field(
        0.1, description="The least λ1, as a fraction of the noise's standard deviation."
    )
    ringing: PositiveFloat = Field(
        5, description="Weight of the ringing, which is left out of the result: λ2/λ1."
    )
    residual: PositiveFloat = Field(
        8, description="Weight of the residual that the PSF's error causes: λ3/λ1."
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
    The paper's λ3/λ1 of 2 leaves much of the blur in the residual, so it is higher here.
    """
    return across_channels(frames, psf, partial(_solve, settings=settings))


def _solve(window: Window, kernels: Array, settings: RobustDeconvolve) -> Array:
    """Restore each channel of a window that has one set of kernels."""
    canvas = lay_out(window["value"].values, window["known"].values, kernels.shape[-1])
    noise = math.sqrt(np.mean(window["noise"].values ** 2) / len(kernels))
    weight = max(settings.weight, settings.noise_weight * noise)
    restored = []
    for c in range(window.sizes["c"]):
        blur = Blur(kernels[:, [c % kernels.shape[1]]], canvas.known)
        restored.append(
            canvas.crop(_accelerated_proximal_gradient(canvas, c, blur, weight, settings))
        )
    return np.stack(restored)


def _accelerated_proximal_gradient(
    canvas: Canvas, channel: int, blur: Blur, lambda1: float, settings: RobustDeconvolve
) -> Array:
    """The picture Wᵀc of one channel, by algorithm 2 (eq. 17) with κ = 1."""
    f, levels = canvas.observed[:, channel], settings.levels
    c = _L1Variable(analyse(f.mean(0), levels), lambda1, unpenalised=f[0].size)
    h = _L1Variable(np.zeros_like(f[0]), lambda1 * settings.ringing)
    u = _L1Variable(np.zeros_like(f), lambda1 * settings.residual)
    t = 1.0
    for _ in range(settings.iterations):
        g = synthesise(c.beta)
        with_ringing = g + fft.idctn(h.beta, norm="ortho")
        misfit = blur(with_ringing[None])[:, 0] + (u.beta - f) * canvas.known  # eq. 14
        backprojected = blur.adjoint(misfit[:, None])[0] / len(f)
        previous_t, t = t, (1 + math.sqrt(1 + 4 * t**2)) / 2
        momentum = (previous_t - 1) / t
        c.step(analyse(backprojected - g, levels), momentum, kappa=1)
        h.step(fft.dctn(backprojected, norm="ortho"), momentum)
        u.step(misfit, momentum)
    return synthesise(c.value)


class _L1Variable:
    """An unknown and its extrapolation β, under an ℓ1 norm after `unpenalised` entries."""

    def __init__(self, start: Array, weight: float, unpenalised: int = 0) -> None:
        self.value, self.beta = start, start.copy()
        self._parts = (slice(unpenalised), 0.0), (slice(unpenalised, None), weight / _L)

    def step(self, gradient: Array, momentum: float, kappa: float = 0) -> None:
        """Take a proximal step from β, where ∇Φ is `gradient` + κβ, and extrapolate again."""
        for part, threshold in self._parts:
            value, beta, own = (a.reshape(-1)[part] for a in (self.value, self.beta, gradient))
            _proximal_step(value, beta, own, 1 - kappa / _L, threshold, momentum)


@compiled
def _proximal_step(
    value: Array, beta: Array, gradient: Array, keep: float, threshold: float, momentum: float
) -> None:
    """One line each of eq. 17, in place: gradient step, soft threshold, extrapolation."""
    kept, step = np.float32(keep), np.float32(1 / _L)
    limit, carry = np.float32(threshold), np.float32(momentum)
    for i in range(len(value)):
        moved = kept * beta[i] - step * gradient[i]
        moved -= min(max(moved, -limit), limit)
        beta[i] = moved + carry * (moved - value[i])
        value[i] = moved
