"""Minimise data_term(h ∗ u, observation) + weight · prior(u), for a blur h that is uniform."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from ..model import Array, Observation
from ..priors.prior import Prior
from .blend import keep_sharp_texture
from .counts import restore_counts
from .gaussian import Solver, plug_and_play, restore_gaussian
from .saturation import desaturated
from .two_grids import restore_volume


@dataclass(frozen=True)
class Method:
    """The choices that the data do not settle."""

    prior: Callable[[Observation], Prior]
    """Makes the prior for one solve."""
    weight: float = 1
    """Multiplies the prior's weight."""
    count_iterations: int | None = None
    """The iterations for photon counts; by default, they follow from the PSF and the noise."""
    saturation_iterations: int = 50
    robust: bool = True
    """Whether to solve again, with less weight on outliers, if the PSF is inexact."""
    solver: Solver | None = None
    """For Gaussian noise: a prior that runs its own loop, in place of `prior`."""
    effort: float = 1
    """Multiplies the iterations for photon counts. Where light is bright, stopping early
    regularises more than the prior does."""

    def weighted_prior(self, observation: Observation) -> Prior:
        prior = copy(self.prior(observation))
        prior.weight *= self.weight
        return prior


def deconvolve(observation: Observation, kernels: Array, method: Method) -> Array:
    """The scene (c, ...) under kernels (frame, c, ...). The noise chooses the data term."""
    if not observation.noise.is_poisson:
        clean = desaturated(observation, kernels, method.saturation_iterations)
        solver = method.solver or plug_and_play(method.weighted_prior)
        scene = restore_gaussian(clean, kernels, solver, method.robust)
        return keep_sharp_texture(scene, observation, kernels)
    channels, iterations = [], (method.count_iterations, method.effort)
    for c in range(observation.samples.shape[1]):
        one, own = observation.channel(c), kernels[:, [c % kernels.shape[1]]]
        if len(one.shape) == 3:
            scene = restore_volume(one, own, method.weighted_prior, *iterations)
        else:
            scene = restore_counts(one, own, method.weighted_prior(one), *iterations)
            scene = keep_sharp_texture(scene, one, own)
        channels.append(scene)
    return np.concatenate(channels)
