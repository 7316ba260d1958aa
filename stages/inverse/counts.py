"""The inverse problem for photon counts: the Poisson–Gaussian misfit of h ∗ u + b, over u ≥ 0."""

from math import ceil

import numpy as np
from scipy import ndimage

from ..data_terms.background import background_of
from ..data_terms.poisson_gaussian import PoissonGaussian
from ..model import Array, Observation
from ..operators.canvas import lay_out
from ..operators.kernels import width_of
from ..priors.anscombe import Stabilised
from ..priors.prior import Prior
from ..solvers.scaled_gradient import scaled_gradient

_WEIGHT = 0.05
_DARK_SHARE = 0.1  # of the background's variance, so that the prior tells faint light from none
_MIN_START = 0.3  # of the background's noise: a multiplicative step cannot move a zero
_FLUX_SCALE = 1.2  # in widths of the PSF


def restore_counts(
    observation: Observation,
    kernels: Array,
    prior: Prior,
    iterations: int | None,
    effort: float = 1,
) -> Array:
    """One channel's picture (1, y, x), background included. `effort` scales the iterations."""
    fwhm = width_of(kernels)
    background = background_of(observation, fwhm)
    data = PoissonGaussian(observation, kernels, kernels.shape[-1], background)
    iterations = ceil(effort * (iterations or int(np.clip(15 * fwhm, 40, 150))))
    light = light_above_background(data, prior, _WEIGHT, smooth_start(data, fwhm / 2), iterations)
    # The prior takes light from faint points, and positivity adds some to the background. Adding
    # the smoothed residual undoes both.
    residual = data.crop(data.residual(light)) * ~observation.saturated
    restored = data.crop(light) + background
    restored += ndimage.gaussian_filter(
        observation.frame_mean(residual), _FLUX_SCALE * fwhm, axes=(-2, -1)
    )
    return np.asarray(np.maximum(restored, np.minimum(background, observation.no_light)))


def light_above_background(
    data: PoissonGaussian, prior: Prior, weight: float, start: Array, iterations: int
) -> Array:
    """The u ≥ 0 that minimises data(u) + weight · prior(u) on the canvas, in 2-D or 3-D."""
    dark, gain = data.noise.of_mean
    penalty = Stabilised(prior, _DARK_SHARE * dark, gain, weight=weight * prior.weight)
    return scaled_gradient([data, penalty], start, iterations)


def smooth_start(data: PoissonGaussian, sigma: float) -> Array:
    """The frames' mean above the background, smoothed by `sigma` pixels, on the whole canvas."""
    excess = data.crop(data.excess).mean(0, keepdims=True)
    padding = np.subtract(data.blur.shape, excess.shape[2:])
    start = lay_out(excess, np.ones(excess.shape[1:], bool), padding).observed[0]
    start = ndimage.gaussian_filter(start, sigma, mode="wrap", axes=range(1, start.ndim))
    return np.asarray(np.maximum(start, np.float32(_MIN_START * data.noise.of_mean[0] ** 0.5)))
