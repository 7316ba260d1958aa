"""The u-step of Zhou et al."""

import math

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from ...model import Array, Estimate, Level, Parameters, stage
from ...operators.compiled import compiled
from ...operators.derivatives import gradient
from ...solvers.splitting import Splitting

_MASK_PENALTY = 0.1  # the paper's λu
_FIRST_PENALTY = 0.001  # its first λv
_FADING = 0.7  # of the boost, with each iteration


class Gaussianity(Parameters):
    weight: PositiveFloat = Field(
        1e-4, description="Weight of the prior at the finest level: the paper's λx."
    )
    boost: float = Field(
        10, ge=1, description="Multiplies the weight at a level's start, and then fades."
    )
    iterations: PositiveInt = Field(24, description="Rounds of the continuation.")


@stage("gaussianity", role="u-step")
def gaussianity(level: Level, estimate: Estimate, settings: Gaussianity) -> Array:
    """Find step edges under the nondimensional Gaussianity measure (Zhou et al. 2015, eq. 9).

    The penalty λv grows by √2 a round, from 0.001, and reaches 1 in the 21st.
    The paper's weight is constant. Here it is larger at coarse levels and at first, where the
    kernel would otherwise stay a point. The misfit is averaged over the frames.
    """
    weight = settings.weight * max(settings.boost * _FADING**estimate.iteration, 1) / level.scale
    latent = estimate.latent
    splitting = Splitting(level.canvas, estimate.kernels, latent, _MASK_PENALTY)
    edges = gradient(latent)
    for count in range(settings.iterations):
        penalty = min(_FIRST_PENALTY * math.sqrt(2) ** min(count, 64), 1)
        means = np.abs(edges).mean((1, 2, 3))
        edges = gradient(latent)
        for along, mean in zip(edges, means, strict=True):
            shrink(along.ravel(), weight / penalty, max(float(mean), 1e-9))
        latent = splitting.step(edges, penalty)
    return latent


@compiled
def shrink(values: Array, weight: float, mean: float) -> None:
    """Replace each w by the z near it that minimises ½(z − w)² + weight·|z|/(|z| + mean).

    Two rounds of the fixed point of eq. 19, as in the paper.
    """
    pull, offset, zero = np.float32(weight * mean), np.float32(mean), np.float32(0)
    for i in range(len(values)):
        full = shrunk = abs(values[i])
        for _ in range(2):
            shrunk = max(full - pull / ((shrunk + offset) * (shrunk + offset)), zero)
        values[i] = math.copysign(shrunk, values[i])
