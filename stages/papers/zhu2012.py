"""Zhu, Šroubek and Milanfar (2012): deconvolving the estimated PSFs themselves.

Multichannel estimates share a spurious blur s, so that h⁰ᵢ = hᵢ ∗ s + noise (eq. 12).
"""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import ndimage

from ..model import Array, Parameters, Psfs, stage
from ..operators.fourier import fast_length, near_origin, power, transfer
from ..operators.kernels import normalised, points

_INNER_ITERATIONS = 30
_FIRST_WIDTH = 0.7  # of the common blur, in pixels
_ETA = 1e-3  # keeps the weights of eq. 17 finite, for PSFs whose peak is 1


class RefinePsf(Parameters):
    exponent: float = Field(0.5, gt=0, le=1, description="The p of the ℓp prior on the PSFs.")
    weight: PositiveFloat = Field(
        0.003, description="The prior's weight γ, for PSFs whose peak is 1."
    )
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


def _refine(h0: Array, settings: RefinePsf) -> Array:
    """Algorithm 1: alternate between the sharp PSFs h (frame, dy, dx) and their common blur s."""
    size = settings.common_size | 1
    shape = (fast_length(h0.shape[-1] + size),) * 2
    h = h0 = h0 / np.mean(h0.max((-2, -1)))
    s = ndimage.gaussian_filter(points((), size).astype(float), _FIRST_WIDTH)
    h0_hat = transfer(h0, shape)
    for _ in range(settings.iterations):
        gamma_w = settings.weight / (h ** (2 - settings.exponent) + _ETA)  # eq. 17
        s_hat = transfer(s, shape)
        h = _split_bregman(power(s_hat), s_hat.conj() * h0_hat, h, gamma_w)
        h_hat = transfer(h, shape)
        s = normalised(_split_bregman(power(h_hat).sum(0), (h_hat.conj() * h0_hat).sum(0), s, 0))
    return normalised(h)


def _split_bregman(hessian: Array, target: Array, start: Array, gamma_w: Array | float) -> Array:
    """Algorithm 2: the h ≥ 0 that minimises ‖s ∗ h − h⁰‖² + γhᵀWh (eq. 19 to 21).

    `hessian` and `target` are the spectra |ŝ|² and conj(ŝ)·ĥ⁰. Here γW goes with positivity to
    the split variable v, so that FFTs solve for h.
    """
    shape, size = (len(hessian),) * 2, start.shape[-1]
    penalty = float(hessian.mean())  # the paper's λ
    v, multiplier = start, np.zeros(target.shape, complex)  # the multiplier is the spectrum of −b
    for _ in range(_INNER_ITERATIONS):
        h_hat = (target + penalty * (transfer(v, shape) - multiplier)) / (hessian + penalty)
        shifted = h_hat + multiplier
        v = np.maximum(near_origin(shifted, shape, size), 0) * (penalty / (penalty + gamma_w))
        multiplier = shifted - transfer(v, shape)
    return v
