"""Total variation as the final pass's prior."""

import numpy as np
from pydantic import Field, PositiveFloat

from ..fourier import gradient, gradient_adjoint, gradient_power
from ..ports import Array
from ..registry import Parameters, stage
from .priors import Problem, Pull, Regulariser

_THRESHOLD = 0.04  # sets the augmented Lagrangian's penalty, and so only the speed


class TotalVariation(Parameters):
    weight: PositiveFloat = Field(1, description="Multiplies the weight that the noise calls for.")


@stage("total-variation", role="prior")
def total_variation(problem: Problem, settings: TotalVariation) -> Regulariser:
    """Isotropic total variation, by the augmented Lagrangian (Šroubek and Milanfar, eq. 24)."""
    penalty = settings.weight * problem.noise**1.5 / _THRESHOLD
    stiffness = penalty * gradient_power(*problem.shape[1:])
    excess = np.zeros((2, *problem.shape), np.float32)

    def pull(latent: Array, turn: int) -> Pull:
        slopes = gradient(latent) + excess
        size = np.sqrt(np.square(slopes).sum(0))
        if problem.colour:
            size = np.sqrt(np.square(size).mean(0))
        np.multiply(slopes, _THRESHOLD / np.maximum(size, _THRESHOLD), out=excess)
        return Pull(stiffness, penalty * gradient_adjoint(slopes - 2 * excess))

    return pull
