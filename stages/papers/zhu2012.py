"""Deconvolving the PSFs themselves, after Zhu et al."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import ndimage

from ..model import Array, Parameters, Psfs, stage
from ..operators.fourier import fast_length, near_origin, power, transfer
from ..operators.kernels import normalised, points

_INNER_ITERATIONS = 30
_FIRST_WIDTH = 0.7  # of the common blur, in pixels
_SMOOTHING = 1e-3  # the paper's η, for PSFs whose peak is 1


class RefinePsf(Parameters):
    exponent: float = Field(0.5, gt=0, le=1, description="The p of the ℓp prior on the PSFs.")
    weight: PositiveFloat = Field(0.003, description="Its weight, for PSFs whose peak is 1.")
    common_size: PositiveInt = Field(7, description="The support of the blur that all share.")
    iterations: PositiveInt = Field(10, description="Alternations between PSFs and common blur.")


@stage("refine-psf", per_patch=True, min_frames=2)
def refine_psf(psf: Psfs, settings: RefinePsf) -> Psfs:
    """Remove the blur that all estimated PSFs share (Zhu et al. 2012, eq. 13).

    The paper leaves the start and the weights open. The common blur starts as a narrow Gaussian,
    and sums to 1, which stands in for the ℓ1 terms.
    """
    refined = np.empty_like(psf.values)
    for patch, c in np.ndindex(psf.sizes["patch"], psf.sizes["c"]):
        refined[patch, :, c] = _refine(psf.values[patch, :, c].astype(float), settings)
    return psf.copy(data=refined)


def _refine(rough: Array, settings: RefinePsf) -> Array:
    size = settings.common_size | 1
    shape = (fast_length(rough.shape[-1] + size),) * 2
    sharp = rough = rough / np.mean(rough.max((-2, -1)))
    common = ndimage.gaussian_filter(points((), size).astype(float), _FIRST_WIDTH)
    blurred = transfer(rough, shape)
    for _ in range(settings.iterations):
        ridge = settings.weight / (sharp ** (2 - settings.exponent) + _SMOOTHING)
        blur = transfer(common, shape)
        sharp = _fit(power(blur), blur.conj() * blurred, sharp, ridge)
        blurs = transfer(sharp, shape)
        common = _fit(power(blurs).sum(0), (blurs.conj() * blurred).sum(0), common, 0)
        common = normalised(common)
    return normalised(sharp)


def _fit(hessian: Array, target: Array, start: Array, ridge: Array | float) -> Array:
    """Algorithm 2: the h ≥ 0 of least ‖s ∗ h − g‖² + Σ ridge·h², from the spectra |s|² and s̄g.

    The reweighted ridge goes with positivity to the split variable, so FFTs solve the rest.
    """
    shape, size = (len(hessian),) * 2, start.shape[-1]
    penalty = float(hessian.mean())
    positive, multiplier = start, np.zeros(target.shape, complex)
    for _ in range(_INNER_ITERATIONS):
        split = transfer(positive, shape)
        free = (target + penalty * (split - multiplier)) / (hessian + penalty) + multiplier
        positive = np.maximum(near_origin(free, shape, size), 0) * (penalty / (penalty + ridge))
        multiplier = free - transfer(positive, shape)
    return positive
