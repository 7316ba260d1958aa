"""Total variation as the final pass's prior."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ..fourier import gradient, gradient_adjoint, gradient_power
from ..ports import Array
from ..registry import Parameters, stage
from .data_term import DataTerm

_THRESHOLD = 0.04  # sets the augmented Lagrangian's penalty, and so only the speed


class TotalVariation(Parameters):
    weight: PositiveFloat = Field(1, description="Multiplies the weight that the noise calls for.")
    iterations: PositiveInt = Field(20, description="Iterations.")


@stage("total-variation", role="prior")
def total_variation(data: DataTerm, settings: TotalVariation) -> Array:
    """Isotropic total variation, by the augmented Lagrangian (Šroubek and Milanfar, eq. 24)."""
    penalty = settings.weight * data.noise**1.5 / _THRESHOLD
    stiffness = penalty * gradient_power(*data.canvas.shape)
    latent = data.start()
    excess = np.zeros((2, *latent.shape), np.float32)
    for _ in range(settings.iterations):
        slopes = gradient(latent) + excess
        squares = np.square(slopes).sum(0)
        size = np.sqrt(squares.mean(0) if data.colour else squares)
        excess = slopes * (_THRESHOLD / np.maximum(size, _THRESHOLD))
        latent = data.solve(stiffness, penalty * gradient_adjoint(slopes - 2 * excess))
    return latent
