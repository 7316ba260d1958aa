"""Isotropic total variation as the prior. It suits flat areas with sharp edges."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ..model import Array, Observation, Parameters, stage
from ..operators.derivatives import gradient, gradient_adjoint
from .prior import Prior

_WEIGHT_PER_THRESHOLD = 0.16


class TotalVariationSettings(Parameters):
    weight: PositiveFloat = Field(1, description="More gives a smoother result.")
    iterations: PositiveInt = Field(20, description="Iterations, for Gaussian noise.")


@stage("total-variation", role="prior")
def total_variation(observation: Observation, settings: TotalVariationSettings) -> Prior:
    """Penalise the length of the gradient; the channels share their edges."""
    return TotalVariation(settings.weight, settings.iterations)


@dataclass
class TotalVariation(Prior):
    """Each call takes one projected gradient step on the dual problem (Chambolle 2004).

    It starts from the last call's dual variable, so the solver's own iterations make it converge.
    """

    dual: Array | None = None

    def denoise(self, scene: Array, threshold: float, iteration: int) -> Array:
        axes, weight = scene.ndim - 1, np.float32(_WEIGHT_PER_THRESHOLD * threshold)
        dual = np.zeros((axes, *scene.shape), np.float32) if self.dual is None else self.dual
        dual += gradient(scene - weight * gradient_adjoint(dual), axes) / (4 * axes * weight)
        self.dual = dual / np.maximum(np.sqrt(np.square(dual).sum(0).mean(0)), 1)
        return np.asarray(scene - weight * gradient_adjoint(self.dual))
