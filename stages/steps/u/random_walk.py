"""The walk over a picture, as a u-step."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from ...model import Array, Estimate, Level, stage
from ...walk.energy import WalkPrior, priors
from ...walk.misfit import Observations
from ...walk.walker import Walk, Walker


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
