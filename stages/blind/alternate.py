"""Alternating minimisation, coarse to fine, with swappable steps."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from .. import journal
from ..completion import complete_canvas
from ..errors import InputError
from ..kernels import centred, centroid, normalised, odd, points, pruned, resized
from ..ports import Array, Constraint, Patches, Psfs, centres_of, label_psfs
from ..registry import Parameters, stage
from . import pyramid
from .constraint import multichannel_matrix
from .steps import Estimate, HStep, Level, UStep


class Alternation(Parameters):
    """The settings of every stage that alternates."""

    u_step: UStep = Field(description="Finds the sharp picture for the current PSFs.")
    h_step: HStep = Field(description="Finds the PSFs for the current sharp picture.")
    turns: PositiveInt = Field(6, description="Alternations at each level, at most.")
    tolerance: NonNegativeFloat = Field(
        0.01, description="A level ends when the PSFs change by less than this fraction."
    )
    prune: float = Field(
        0, ge=0, lt=1, description="Drop values under this fraction of the peak, and islands."
    )


class Alternate(Alternation):
    psf_size: PositiveInt = Field(31, description="The support of the PSFs.")
    levels: PositiveInt | None = Field(None, description="Levels of the √2 pyramid, at most.")
    coarsest: int = Field(5, ge=3, description="The support at the coarsest level.")
    start: Literal["delta", "stripe", "box"] = Field("delta", description="The first PSFs.")
    per_channel: bool = Field(False, description="Give red, green and blue a PSF each.")


@stage("alternate", per_patch=True)
def alternate(patches: Patches, settings: Alternate, constraint: Constraint | None = None) -> Psfs:
    """Estimate PSFs of a given support by alternating a u-step and an h-step, coarse to fine."""
    value, known = patches["value"].values[0], patches["known"].values[0]
    size = odd(settings.psf_size)
    if 2 * size > min(value.shape[-2:]):
        raise InputError(
            f"a PSF of {size} px cannot be estimated on {value.shape[-1]} × {value.shape[-2]} px. "
            "Give a --psf-size of at most half the shorter side."
        )
    if constraint is not None and odd(constraint.attrs["psf_size"]) != size:
        raise InputError(
            f"the constraint is built for a psf_size of {constraint.attrs['psf_size']}, "
            f"but the PSFs for {size}. Set both with --psf-size."
        )
    separate = settings.per_channel or not patches.attrs["colour"]
    changes: list[float] = []
    previous, estimate = None, None
    for index, scale in enumerate(pyramid.scales(size, settings.coarsest, settings.levels)):
        support = max(odd(size * scale - 0.5), 3)
        canvas = pyramid.shrunk(value, known, scale, support)
        level = Level(canvas, patches["noise"].values * scale, scale, index)
        if constraint is not None:
            matrix = constraint.values[0] if scale == 1 else _constraint_at(level, support)
            level = replace(level, constraint=matrix)
        if previous is None or estimate is None:
            kernels = _first_kernels(value, value.shape[1] if separate else 1, support, settings)
            estimate = Estimate(canvas.observed.mean(0), kernels)
        else:
            estimate = carried(estimate, previous, level, support)
        estimate, previous = take_turns(level, estimate, settings, changes), level
    assert estimate is not None
    journal.trace("change of the PSFs", changes)
    return label_psfs(centred(estimate.kernels)[None], centres_of(patches), patches["frame"].values)


def take_turns(
    level: Level, estimate: Estimate, settings: Alternation, changes: list[float]
) -> Estimate:
    """Alternate at one level until the kernels settle, noting each turn's change."""
    for turn in range(settings.turns):
        complete_canvas(
            level.canvas, estimate.kernels, level.noise, 4 if turn else 12, jointly=False
        )
        estimate = replace(estimate, turn=turn)
        estimate = replace(estimate, latent=settings.u_step(level, estimate))
        kernels = pruned(settings.h_step(level, estimate), settings.prune)
        changes.append(float(np.linalg.norm(kernels - estimate.kernels) / np.linalg.norm(kernels)))
        estimate = _recentred(replace(estimate, kernels=kernels, age=estimate.age + 1))
        if changes[-1] < settings.tolerance:
            break
    return estimate


def carried(estimate: Estimate, old: Level, new: Level, support: int) -> Estimate:
    """An estimate as the start of the next level."""
    ratio = new.scale / old.scale
    latent = pyramid.enlarged_latent(estimate.latent, old.canvas, new.canvas, ratio)
    return Estimate(
        latent, pyramid.rescaled_kernels(estimate.kernels, ratio, support), age=estimate.age
    )


def _recentred(estimate: Estimate) -> Estimate:
    """Keep the kernels in the middle of their support, and move the picture the other way."""
    shift = centroid(estimate.kernels).reshape(-1, 2).mean(0).round().astype(int)
    if not shift.any():
        return estimate
    kernels = normalised(resized(estimate.kernels, estimate.kernels.shape[-1], shift))
    return replace(estimate, kernels=kernels, latent=np.roll(estimate.latent, shift, (-2, -1)))


def _constraint_at(level: Level, support: int) -> Array:
    canvas = level.canvas
    return multichannel_matrix(
        canvas.crop(canvas.observed).mean(1), canvas.crop(canvas.known), support
    )


def _first_kernels(value: Array, channels: int, support: int, settings: Alternate) -> Array:
    kernels = points((len(value), channels), support)
    middle, near = support // 2, slice(support // 2 - 1, support // 2 + 2)
    if settings.start == "box":
        kernels[..., near, near] = 1
    elif settings.start == "stripe":
        for kernel, frame in zip(kernels, value, strict=True):
            # Blur runs along the direction in which the frame changes least.
            vertical = np.diff(frame, axis=-2).std() < np.diff(frame, axis=-1).std()
            kernel[(slice(None), near, middle) if vertical else (slice(None), middle, near)] = 1
    return normalised(kernels)
