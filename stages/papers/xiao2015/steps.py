"""The random walk as a u-step and as an h-step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import ndimage

from ...model import Array, Estimate, Level, stage
from ..normal_equations import NormalEquations, fit_kernels
from .energy import WalkPrior, margin_for, penalty_for, priors
from .misfit import Observations, pedestal_for
from .sampler import Walk, Walker, walk


class PictureWalk(Walk):
    priors: tuple[WalkPrior, ...] = Field(
        default_factory=priors(
            {"use": "sparse-gradient", "exponent": 0.6, "weight": 0.002, "first_weight": 0.05},
            {"use": "cross-channel", "weight": 0.0005, "first_weight": 0.0001},
        ),
        description="The priors on the picture. By default: sparse-gradient and cross-channel.",
    )


@stage("random-walk", role="u-step")
def walk_picture(level: Level, estimate: Estimate, settings: PictureWalk) -> Array:
    """Improve the picture by a random walk under any local priors (Xiao et al. 2015, eq. 2).

    The boundary is unknown, and the misfit is averaged over the frames. Coarse levels are cheap
    and decide the kernel's shape, so they get more samples per pixel.
    """
    canvas = level.canvas
    rng = np.random.default_rng([settings.seed, estimate.total_iterations])
    observations = Observations(canvas.observed, canvas.known[:, None], photons=settings.photons)
    walker = Walker(estimate.kernels, settings.priors, rng, level.index)
    effort = replace(settings.effort, samples=settings.samples / level.scale)
    return walker.improve(estimate.latent, observations, effort)


_BAND = 16  # rows that share a weight under Poisson noise


class KernelWalk(Walk):
    iterations: PositiveInt = Field(20, description="Iterations; each may halve the quantum.")
    quantum: PositiveFloat = Field(0.01, description="What a sample adds or takes away at first.")
    priors: tuple[WalkPrior, ...] = Field(
        default_factory=priors(
            {"use": "smoothness", "weight": 1e-3},
            {"use": "sparsity", "weight": 1e-3},
            {"use": "continuity", "weight": 1e-2},
        ),
        description="The priors on the kernel. By default: smoothness, sparsity and continuity.",
    )
    prune: float = Field(
        0.03, ge=0, lt=1, description="Pixels below this share of the peak are cleared."
    )


@stage("random-walk", role="h-step")
def walk_kernels(level: Level, estimate: Estimate, settings: KernelWalk) -> Array:
    """Improve each kernel by a random walk, then clear its specks (Xiao et al. 2015, eq. 13).

    The paper gives no weights for these priors; they count beside the misfit over the energy of
    the picture's gradient. For Poisson noise, eq. 24 is linearised: dark parts weigh more.
    """
    rng = np.random.default_rng([settings.seed, estimate.total_iterations, 1])
    margin = margin_for(settings.priors)

    def fit(equations: NormalEquations, kernel: Array) -> Array:
        if not equations.matrix.diagonal().any():
            return kernel
        values = np.pad(kernel.astype(np.float32), margin)[None]
        free = np.pad(np.ones(kernel.shape, bool), margin)[None]
        penalty = penalty_for(settings.priors, values.shape, level.index)
        walk(values, free, kernel_misfit(equations, values, free), penalty, settings.effort, rng)
        return clean_up(values[free].reshape(kernel.shape), settings.prune)

    weights = _photon_weights(level, settings.photons) if settings.photons else None
    return fit_kernels(level, estimate, lambda *both: np.stack(list(map(fit, *both))), weights)


class KernelMisfit(NamedTuple):
    """Eq. 13's data term as normal equations, so that a sample needs no pass over the picture."""

    matrix: Array
    slope: Array
    """matrix · kernel − target."""
    unknowns: Array
    """For each site, its row of the matrix."""
    scale: float

    def change(self, values: Array, site: int, quantum: float) -> tuple[float, float]:
        row = self.unknowns[site]
        linear = 2 * self.scale * quantum * self.slope[row]
        square = self.scale * quantum * quantum * self.matrix[row, row]
        return square + linear, square - linear if values[site] >= quantum else math.inf

    def accept(self, site: int, amount: float) -> None:
        row, slope = self.matrix[self.unknowns[site]], self.slope
        for i in range(len(row)):
            slope[i] += amount * row[i]


def kernel_misfit(equations: NormalEquations, values: Array, free: Array) -> KernelMisfit:
    matrix = equations.matrix
    slope = matrix @ values[free] - equations.target
    return KernelMisfit(matrix, slope, free.cumsum() - 1, 1 / float(matrix.diagonal().mean()))


def clean_up(kernel: Array, floor: float) -> Array:
    """Clear faint and isolated pixels, but never the peak, and scale the rest to sum 1."""
    peak = kernel.max()
    strong = kernel > floor * peak
    has_neighbour = ndimage.convolve(strong.astype(int), np.ones((3, 3), int), mode="constant") > 1
    kept = kernel * (strong & has_neighbour | (kernel == peak))
    return np.asarray(kept / kept.sum()) if peak > 0 else kernel


def _photon_weights(level: Level, photons: float) -> Array:
    """The squared slope of the Anscombe transform, at the mean light of each band of rows."""
    light = np.maximum(level.canvas.observed.mean((0, 1)), 0)
    smooth = ndimage.uniform_filter(light, _BAND, mode="wrap")
    middles = np.minimum(np.arange(len(light)) // _BAND * _BAND + _BAND // 2, len(light) - 1)
    return np.asarray(1 / (4 * (smooth[middles] + pedestal_for(photons))))
