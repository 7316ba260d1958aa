"""The walk over a picture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from ..model import Array, Parameters
from .energy import WalkPrior
from .misfit import Observations, misfit_for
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


@dataclass(frozen=True)
class Walker:
    """Walks over pictures on a periodic canvas."""

    kernels: Array
    priors: Sequence[WalkPrior]
    rng: np.random.Generator
    level: int | None = None

    def improve(
        self, picture: Array, observations: Observations, effort: Effort, free: Array | bool = True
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
        observations = replace(
            observations,
            observed=unrolled(observations.observed),
            trusted=unrolled(observations.trusted),
            clipped=None if observations.clipped is None else unrolled(observations.clipped),
        )
        misfit = misfit_for(values, self.kernels, observations)
        penalty = penalty_for(self.priors, values.shape, self.level)
        movable = unrolled(np.broadcast_to(free, picture.shape))
        walk(values, movable, misfit, penalty, effort, self.rng)
        rows, columns = picture.shape[-2:]
        inner = values[:, margin : margin + rows, margin : margin + columns]
        return np.roll(inner, (-radius, -radius), (-2, -1))
