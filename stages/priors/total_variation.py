"""Total variation, for the final pass and for the u-step."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ..data_terms.least_squares import DataTerm
from ..model import Array, Parameters, stage
from ..operators.derivatives import gradient, gradient_adjoint, gradient_power

_THRESHOLD = 0.04  # sets the augmented Lagrangian's penalty, and so only the speed


class TotalVariation(Parameters):
    separable: ClassVar[bool] = True
    weight: PositiveFloat = Field(1, description="Multiplies the weight that the noise calls for.")
    iterations: PositiveInt = Field(20, description="Iterations.")


@stage("total-variation", role="prior")
def total_variation(data: DataTerm, settings: TotalVariation) -> Array:
    """Isotropic total variation, by the augmented Lagrangian (Šroubek and Milanfar, eq. 24)."""
    penalty = settings.weight * data.noise**1.5 / _THRESHOLD
    spectrum = penalty * gradient_power(*data.canvas.shape)

    def toward(edges: Array) -> Array:
        return data.minimise(spectrum, penalty * gradient_adjoint(edges))

    return least_variation(toward, data.start(), _THRESHOLD, settings.iterations)


def least_variation(
    toward: Callable[[Array], Array], latent: Array, threshold: float, iterations: int
) -> Array:
    """Minimise misfit(u) + ρ·threshold·‖∇u‖₁ by ADMM; the channels share their edges.

    `toward(v)` gives the u (c, ...) of least misfit(u) + ½ρ‖∇u − v‖².
    """
    multiplier = np.zeros((), np.float32)
    for _ in range(iterations):
        edges = gradient(latent, latent.ndim - 1) + multiplier
        length = np.sqrt(np.square(edges).sum(0).mean(0))
        multiplier = edges * (threshold / np.maximum(length, threshold))
        latent = toward(edges - 2 * multiplier)
    return latent
