"""The u-step of Šroubek and Milanfar."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ...fourier import gradient
from ...ports import Array
from ...registry import Parameters, stage
from ...solvers.splitting import Splitting
from ..steps import Estimate, Level

_STIFFNESS = 0.1  # the paper's α/γ
_MASK_PENALTY = 0.5


class TotalVariation(Parameters):
    weight: PositiveFloat = Field(
        0.01, description="Weight of the prior for frames of unit variance: the paper's 1/γ."
    )
    iterations: PositiveInt = Field(10, description="Rounds of the augmented Lagrangian.")


@stage("total-variation", role="u-step")
def total_variation(level: Level, estimate: Estimate, settings: TotalVariation) -> Array:
    """Find the picture of least isotropic total variation (Šroubek and Milanfar 2012, eq. 22).

    The boundary is unknown, where the paper tapers it. The misfit is averaged over the frames,
    and the channels share their edges.
    """
    canvas = level.canvas
    contrast = float(canvas.crop(canvas.observed).std())
    threshold = max(settings.weight * contrast / _STIFFNESS, 1e-12)
    latent = estimate.latent
    splitting = Splitting(canvas, estimate.kernels, latent, _MASK_PENALTY)
    multiplier = np.zeros((2, *latent.shape), np.float32)
    for _ in range(settings.iterations):
        edges = gradient(latent) + multiplier
        length = np.sqrt(np.square(edges).sum(0).mean(0))
        multiplier = edges * (threshold / np.maximum(length, threshold))
        latent = splitting.step(edges - 2 * multiplier, _STIFFNESS)
    return latent
