"""The inverse problem for Gaussian noise: weighted least squares, by half-quadratic splitting."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data_terms.least_squares import WeightedLeastSquares
from ..data_terms.outliers import reweight_outliers
from ..model import Array, Observation
from ..operators.kernels import is_point
from ..priors.anscombe import Stabilised
from ..priors.prior import Prior
from ..solvers.half_quadratic import half_quadratic

Solver = Callable[[WeightedLeastSquares], Array]
"""Gives the scene on the data term's canvas."""

_SHARP_FRAME_NOISE = 0.75  # of its noise: with no blur to remove, losing detail is the only risk
_STRAY_LIGHT = 0.03  # of the range: however dark a shadow, stray light and ringing reach it
_MID_TONE = 0.25  # where the noise of a photograph in linear light is the typical one


def restore_gaussian(
    observation: Observation, kernels: Array, solve: Solver, robust: bool
) -> Array:
    """The scene (c, y, x). If `robust`, outliers of a first solve get less weight in a second."""
    noise = observation.noise
    exact = np.asarray(~noise.model_error.any((1, 2, 3)))
    sharp = (is_point(kernels).all(1) & exact)[:, None, None, None]
    noise = replace(noise, sigma=np.where(sharp, _SHARP_FRAME_NOISE * noise.sigma, noise.sigma))
    data = WeightedLeastSquares(observation := replace(observation, noise=noise), kernels)
    scene = solve(data)
    # The errors of several frames are in their weights already, measured by how they disagree.
    if robust and len(kernels) == 1 and not exact[0]:
        reweighted = reweight_outliers(observation, data.predict(scene))
        if reweighted:
            scene = solve(data := WeightedLeastSquares(reweighted, kernels))
    return data.canvas.crop(scene)


def plug_and_play(make_prior: Callable[[Observation], Prior]) -> Solver:
    """The solver that alternates the data term with a prior's denoiser."""

    def solve(data: WeightedLeastSquares) -> Array:
        observation = data.observation
        prior = make_prior(observation)
        # Only samples that are never negative tell where there is no light.
        floor = observation.zero if observation.zero <= 1e-6 else -np.inf
        line = relative_variance(observation, blurred=not is_point(data.kernels).any())
        denoise = Stabilised(prior, *line, floor).denoise
        return half_quadratic(data, denoise, prior.weight * data.noise, prior.iterations)

    return solve


def relative_variance(observation: Observation, blurred: bool) -> tuple[float, float]:
    """The intercept and slope of the variance against the light, as multiples of the typical one.

    Only in `blurred` frames is a measured gain sure not to be the scene's texture.
    """
    noise, darkest = observation.noise, observation.zero - _STRAY_LIGHT
    if observation.gamma != 1:
        return -darkest / _MID_TONE, 1 / _MID_TONE
    gain = float(noise.gain.mean())
    if not blurred or gain <= 0 or observation.zero > 1e-6:
        return 1, 0
    # The level at which the variance would vanish. The model error is the same at every level.
    root = min(-float(np.mean(noise.dark + noise.model_error**2)) / gain, darkest)
    if root < -1:  # the variance does not even double over the range
        return 1, 0
    typical = max(float(np.mean(noise.total**2)) / gain, -root)
    return -root / typical, 1 / typical
