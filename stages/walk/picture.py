"""The walk over a picture, and the u-step that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from ..blind.steps import Estimate, Level
from ..ports import Array
from ..registry import Parameters, stage
from .energy import WalkPrior, priors
from .misfit import Evidence, misfit_for
from .penalty import margin_for, penalty_for
from .sampler import Effort, walk


class Walk(Parameters):
    """The settings that every walk has."""

    iterations: PositiveInt = Field(5, description="Chances to halve the quantum: the paper's N.")
    samples: PositiveFloat = Field(1, description="Proposals per pixel in each iteration.")
    quantum: PositiveFloat = Field(0.02, description="What a sample adds or takes away at first.")
    seed: NonNegativeInt = Field(0, description="Seed of the random numbers.")
    photons: PositiveFloat | None = Field(
        None, description="The photon count at full brightness, to model Poisson noise."
    )

    @property
    def effort(self) -> Effort:
        return Effort(self.iterations, self.samples, self.quantum)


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
    rng = np.random.default_rng([settings.seed, estimate.age])
    evidence = Evidence(canvas.observed, canvas.known[:, None], photons=settings.photons)
    walker = Walker(estimate.kernels, settings.priors, rng, level.index)
    effort = replace(settings.effort, samples=settings.samples / level.scale)
    return walker.improve(estimate.latent, evidence, effort)


@dataclass(frozen=True)
class Walker:
    """Walks over pictures on a periodic canvas."""

    kernels: Array
    priors: Sequence[WalkPrior]
    rng: np.random.Generator
    level: int | None = None

    def improve(
        self, picture: Array, evidence: Evidence, effort: Effort, free: Array | bool = True
    ) -> Array:
        """A better picture (c, y, x), changed only where `free`."""
        # A margin lets samples skip all checks of bounds. The canvas is rolled so that the
        # margin adjoins the middle of its surround, which no frame sees.
        radius = self.kernels.shape[-1] // 2
        margin = max(radius, margin_for(self.priors))

        def unrolled(array: Array, mode: Literal["constant", "edge"] = "constant") -> Array:
            widths = [(0, 0)] * (array.ndim - 2) + [(margin, margin)] * 2
            return np.pad(np.roll(array, (radius, radius), (-2, -1)), widths, mode)

        values = unrolled(picture, "edge")
        evidence = replace(
            evidence,
            observed=unrolled(evidence.observed),
            trusted=unrolled(evidence.trusted),
            clipped=None if evidence.clipped is None else unrolled(evidence.clipped),
        )
        misfit = misfit_for(values, self.kernels, evidence)
        penalty = penalty_for(self.priors, values.shape, self.level)
        movable = unrolled(np.broadcast_to(free, picture.shape))
        walk(values, movable, misfit, penalty, effort, self.rng)
        rows, columns = picture.shape[-2:]
        inner = values[:, margin : margin + rows, margin : margin + columns]
        return np.roll(inner, (-radius, -radius), (-2, -1))
