"""The u-step of Šroubek and Milanfar."""

from functools import partial

from pydantic import Field, PositiveFloat, PositiveInt

from ...model import Array, Estimate, Level, Parameters, stage
from ...priors.total_variation import least_variation
from ...solvers.splitting import Splitting

_PENALTY = 0.1  # the paper's α/γ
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
    threshold = max(settings.weight * contrast / _PENALTY, 1e-12)
    splitting = Splitting(canvas, estimate.kernels, estimate.latent, _MASK_PENALTY)
    toward = partial(splitting.step, penalty=_PENALTY)
    return least_variation(toward, estimate.latent, threshold, settings.iterations)
