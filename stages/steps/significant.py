"""The h-step that keeps only the kernel values that exceed their standard error."""

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt
from scipy import ndimage

from ..model import Array, Estimate, Level, Parameters, stage
from ..operators.arrays import Shape
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward, near_origin, power, sectors_of, transfer
from ..solvers.descent import descend_kernels

_NOISE_SMOOTHING = 300  # how fast the smoothness grows with noise variance over edge strength
_SECTORS = 16
_DIRECTION_FLOOR = 0.1  # of the mean: a direction with fewer edges holds mostly noise


class Significant(Parameters):
    threshold: NonNegativeFloat = Field(
        3, description="Standard errors that new mass must reach, away from the present PSF."
    )
    curvature: NonNegativeFloat = Field(
        2, description="Weight of second against first derivatives."
    )
    smoothness: NonNegativeFloat = Field(0.02, description="Damps the PSFs' finest detail.")
    ridge: NonNegativeFloat = Field(
        0, description="Weight of the PSFs' squared norm, which favours a path over a point."
    )
    balance: float = Field(
        0, ge=0, le=1, description="At 1, edges of every direction have the same weight in the fit."
    )
    iterations: PositiveInt = Field(30, description="Steps of projected gradient descent.")


@stage("significant", role="h-step")
def significant(level: Level, estimate: Estimate, settings: Significant) -> Array:
    """Fit the PSFs to derivatives, with an ℓ1 penalty scaled by the fit's standard error.

    When the picture has few edges, the penalty rises and the PSFs stay compact, so the support
    can be generous. No dense matrix is built: the cost hardly grows with the support.
    """
    kernels, shape = estimate.kernels, level.canvas.shape
    size, count = kernels.shape[-1], shape[0] * shape[1]
    roughness = gradient_power(*shape)
    weight = (roughness + settings.curvature * roughness**2) / count
    sharp, seen = forward(estimate.latent), forward(level.canvas.observed)

    def pooled(spectra: Array) -> Array:
        """Sum over the channels, if they share one kernel."""
        return spectra if kernels.shape[1] > 1 else spectra.sum(-3, keepdims=True)

    if settings.balance:
        weight = weight / _by_direction(weight * power(sharp), shape) ** settings.balance
    hessian = weight * power(sharp)
    misfit = weight * power(seen - transfer(kernels, shape) * sharp)
    error = np.sqrt(pooled(hessian * misfit).mean((-2, -1), keepdims=True) / count)
    hessian = pooled(hessian)
    diagonal = hessian.mean((-2, -1), keepdims=True)
    # The fainter the edges against the noise, the less the PSFs' detail can be known.
    noise_factor = 1 + _NOISE_SMOOTHING * float(np.mean(level.noise**2)) / (level.contrast + 1e-12)
    hessian = hessian + diagonal * (
        settings.ridge + settings.smoothness * noise_factor * (roughness / 4) ** 2
    )
    penalty = settings.threshold * reweighted_l1_weights(kernels, error, diagonal)
    target = near_origin(pooled(weight * seen * sharp.conj()), shape, size) - penalty
    return descend_kernels(hessian, shape, target, kernels, settings.iterations)


def reweighted_l1_weights(kernels: Array, error: Array | float, curvature: Array | float) -> Array:
    """ℓ1 weights: one standard `error` of the gradient, falling to 0 near the kernels' mass."""
    nearby = ndimage.gaussian_filter(kernels, 1, axes=(-2, -1)) * curvature
    return np.asarray(error**2 / (error + nearby + 1e-30))


def _by_direction(spectra: Array, shape: Shape) -> Array:
    """The mean of spectra (c, y, x) in each frequency's direction, over their mean in all."""
    sectors = sectors_of(shape, _SECTORS)
    sums = np.bincount(sectors.ravel(), spectra.sum(0).ravel(), _SECTORS)
    means = sums / np.maximum(np.bincount(sectors.ravel(), minlength=_SECTORS), 1) + 1e-30
    return np.asarray(means / means.mean() + _DIRECTION_FLOOR, np.float32)[sectors]
