"""Xiao's random walk as a final pass, in two phases around clipped or missing pixels."""

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field
from scipy import ndimage

from ...final.field import across_field, halo_for
from ...model import Array, Footprint, Image, Psfs, Window, stage
from ...operators.canvas import Canvas, lay_out
from ...operators.fourier import convolve
from ...solvers.splitting import Splitting
from .energy import WalkPrior, priors
from .misfit import Observations
from .sampler import Effort, Walk, Walker

_START_PENALTY = 0.02
_START_ITERATIONS = 8
_MAX_LOST_SHARE = 2 / 3  # a pixel is unreliable if more of its light falls on lost pixels
_HIGHLIGHT_QUANTUM = 32  # a clipped light may be many times brighter than the rest
_HIGHLIGHT_EFFORT = 4  # the second phase's iterations, over the first's


class WalkDeconvolve(Walk):
    priors: tuple[WalkPrior, ...] = Field(
        default_factory=priors(
            {"use": "sparse-gradient", "weight": 0.001}, {"use": "cross-channel", "weight": 0.001}
        ),
        description="The priors on the picture. By default: sparse-gradient and cross-channel.",
    )
    two_phase: bool = Field(
        True, description="Restore what lies near clipped or missing pixels after the rest."
    )


def _footprint(psf: Psfs, channels: int, settings: WalkDeconvolve) -> Footprint:
    return Footprint(halo_for(psf), 2 * psf.sizes["dy"], channels * (56 + 48 * psf.sizes["frame"]))


@stage("walk-deconvolve", footprint=_footprint)
def walk_deconvolve(frames: Window, psf: Psfs, settings: WalkDeconvolve) -> Image:
    """Remove a known blur by a random walk under any local priors (Xiao et al. 2015).

    The paper goes on from the blind stage's picture; a tile has none, and starts from a smooth
    linear estimate. A tile's random numbers follow from the seed and its place.
    """
    return across_field(frames, psf, partial(_solve, settings=settings))


def _solve(window: Window, kernels: Array, settings: WalkDeconvolve) -> Array:
    """Restore a window that has one set of kernels."""
    # Poisson noise and the cross-channel prior need light that starts at zero.
    black = np.float32(window.attrs["black"])
    value, known = window["value"].values, window["known"].values
    canvas = lay_out(value - black, known, kernels.shape[-1])
    clipped = np.zeros(canvas.observed.shape, bool)
    canvas.crop(clipped)[:] = known[:, None] & (value >= window["ceiling"].values[..., None, None])
    rng = np.random.default_rng([settings.seed, int(window["y"][0]), int(window["x"][0])])
    walker = Walker(kernels, settings.priors, rng)
    observations = Observations(
        canvas.observed, canvas.known[:, None] & ~clipped, None, settings.photons
    )
    lost = clipped.copy()
    canvas.crop(lost)[:] |= ~known.any(0)
    if settings.two_phase and lost.any():
        observations = replace(observations, trusted=canvas.known[:, None], clipped=clipped)
        picture = _in_two_phases(canvas, walker, observations, lost, settings.effort)
    else:
        start = _linear_estimate(canvas, kernels, observations.trusted)
        picture = walker.improve(start, observations, settings.effort)
    return np.asarray(canvas.crop(picture) + black)


def _in_two_phases(
    canvas: Canvas, walker: Walker, observations: Observations, lost: Array, effort: Effort
) -> Array:
    """Restore the reliable pixels (eq. 20), then those behind clipped or missing data (eq. 21).

    The paper calls a pixel unreliable if any of its light is `lost`, which leaves a wide ring with
    no data. Here most of its light must be.
    """
    lost_share = convolve(lost.astype(np.float32), walker.kernels[..., ::-1, ::-1])
    unreliable = lost_share.max(0) > _MAX_LOST_SHARE
    affected = _reached(unreliable, walker.kernels)
    first = replace(observations, trusted=observations.trusted & ~affected & ~lost, clipped=None)
    picture = walker.improve(_linear_estimate(canvas, walker.kernels, first.trusted), first, effort)
    second = replace(observations, trusted=observations.trusted & affected)
    longer = Effort(
        _HIGHLIGHT_EFFORT * effort.iterations, effort.samples, _HIGHLIGHT_QUANTUM * effort.quantum
    )
    return walker.improve(picture, second, longer, unreliable)


def _reached(mask: Array, kernels: Array) -> Array:
    """Where the kernels carry any light from the mask (c, y, x)."""
    support = kernels > 0.01 * kernels.max((-2, -1), keepdims=True)
    return convolve(mask.astype(np.float32), support.astype(np.float32)) > 0.5


def _linear_estimate(canvas: Canvas, kernels: Array, trusted: Array) -> Array:
    """The picture of least squared gradient that explains the trusted pixels."""
    known = trusted.min(1)
    picture: Array = canvas.observed.mean(0)
    if (holes := canvas.known.any(0) & ~known.any(0)).any() and not holes.all():
        y, x = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
        picture = picture[:, y, x]
    splitting = Splitting(replace(canvas, known=known), kernels, picture, mask_penalty=0.5)
    flat = np.zeros((2, *picture.shape), np.float32)
    for _ in range(_START_ITERATIONS):
        picture = splitting.step(flat, _START_PENALTY)
    return picture
