"""Alternating minimisation over picture and PSFs, coarse to fine, with swappable steps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from ..model import Array, Estimate, Level, Parameters
from ..model.steps import HStep, UStep
from ..operators.kernels import centred, centroid, normalised, pruned, resized
from ..operators.resampling import enlarged_latent
from ..solvers.completion import complete_canvas

_RATIO = np.sqrt(2)
_SMALL_LEVEL = 150**2  # pixels; a larger level gets only part of the `coarse_iterations`


class Alternation(Parameters):
    """The settings of every stage that alternates."""

    u_step: UStep = Field(description="Finds the sharp picture for the current PSFs.")
    h_step: HStep = Field(description="Finds the PSFs for the current sharp picture.")
    iterations: PositiveInt = Field(6, description="Alternations at each level, at most.")
    coarse_iterations: NonNegativeInt = Field(
        0, description="Extra alternations at half size and below; fewer on a large level."
    )
    tolerance: NonNegativeFloat = Field(
        0.01, description="A level ends when the PSFs change by less than this fraction."
    )
    momentum: float = Field(
        0,
        ge=0,
        lt=1,
        description="Extrapolates the PSFs' updates, except a level's first and last two.",
    )
    prune: float = Field(
        0, ge=0, lt=1, description="Drop values under this fraction of the peak, and islands."
    )


def pyramid_scales(size: int, smallest: int, most: int | None = None) -> list[float]:
    """Scales √2 apart, coarsest first. The coarsest shrinks `size` to about `smallest`."""
    count = 1 + max(0, round(np.log(size / smallest) / np.log(_RATIO)))
    return [float(_RATIO**-step) for step in reversed(range(min(count, most or count)))]


def coarse_to_fine(
    scales: list[float],
    level_at: Callable[[int, float, Array], tuple[Level | None, Array]],
    kernels: Array,
    settings: Alternation,
    carry_latent: bool = False,
) -> tuple[Array, list[float]]:
    """Alternate at each scale; give the kernels and their relative change in each iteration.

    `level_at(index, scale, kernels)` gives a level, or None to skip it, and the previous level's
    kernels on its support. The sharp picture can be carried on if all levels show the same area.
    """
    changes: list[float] = []
    previous, latent = None, np.zeros(())
    for index, scale in enumerate(scales):
        level, kernels = level_at(index, scale, kernels)
        if level is None:
            continue
        if previous and carry_latent:
            latent = enlarged_latent(latent, previous.canvas, level.canvas, scale / previous.scale)
        else:
            latent = level.canvas.observed.mean(0)
        previous = level
        extra_share = min(_SMALL_LEVEL / np.prod(level.canvas.size), 1) * (scale < 0.6)
        count = settings.iterations + int(extra_share * settings.coarse_iterations)
        for iteration in range(count):
            complete_canvas(
                level.canvas, kernels, level.noise, 4 if iteration else 12, jointly=False
            )
            estimate = Estimate(
                latent, kernels, iteration * settings.iterations // count, len(changes)
            )
            latent = settings.u_step(level, estimate)
            new = pruned(settings.h_step(level, replace(estimate, latent=latent)), settings.prune)
            changes.append(float(np.linalg.norm(new - kernels) / np.linalg.norm(new)))
            if settings.momentum and 0 < iteration < count - 2:
                new = normalised(new + settings.momentum * (new - kernels))
            latent, kernels = _recentred(latent, new)
            if changes[-1] < settings.tolerance:
                break
    return centred(kernels), changes


def _recentred(latent: Array, kernels: Array) -> tuple[Array, Array]:
    """Keep the kernels in the middle of their support, and move the picture the other way."""
    shift = centroid(kernels).reshape(-1, 2).mean(0).round().astype(int)
    if not shift.any():
        return latent, kernels
    return np.roll(latent, shift, (-2, -1)), normalised(resized(kernels, kernels.shape[-1], shift))
