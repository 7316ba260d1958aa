"""The final pass for photon counts."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import ndimage

from ..data_terms.background import background_reach, local_background
from ..data_terms.poisson_gaussian import PoissonGaussian
from ..model import Array, Parameters, Psfs, Window
from ..operators.blur import Blur
from ..operators.canvas import lay_out
from ..operators.kernels import extent, width_of
from ..priors.hessian import RootHessian
from ..solvers.scaled_gradient import scaled_gradient

_WEIGHT = 0.05
_FLUX_SCALE = 1.2  # in widths of the PSF
_PRIOR_DARK = 0.1  # of the background's variance: the prior still tells faint light from none
_LEAST_PHOTONS = 0.1  # in the background, so that a pixel with none has some variance


class Counts(Parameters):
    weight: PositiveFloat = Field(default=1, description="Multiplies the prior's weight.")
    iterations: PositiveInt | None = Field(
        default=None, description="By default, from the PSF's width."
    )


def counts_halo(psf: Psfs) -> int:
    return background_reach(width_of(psf.values)) + extent(psf.values, lost=0.01) // 2


def restore_counts(window: Window, kernels: Array, settings: Counts) -> Array:
    """Minimise the Poisson–Gaussian misfit of h ∗ u + b, plus a prior, over u ≥ 0."""
    channels = range(window.sizes["c"])
    return np.stack(
        [
            _restore_channel(window.isel(c=c), kernels[:, [c % kernels.shape[1]]], settings)
            for c in channels
        ]
    )


def _restore_channel(window: Window, kernels: Array, settings: Counts) -> Array:
    value, known, width = window["value"].values, window["known"].values, width_of(kernels)
    gain, dark, noise, error, ceiling = (
        window[name].values.astype(np.float32)[:, None, None]
        for name in ("gain", "dark_variance", "channel_noise", "model_error", "ceiling")
    )
    least = np.maximum(_LEAST_PHOTONS * gain**2, (noise / 2) ** 2)
    precision = 1 / np.maximum(dark, least)
    share = known * precision / np.maximum((known * precision).sum(0), np.float32(1e-30))
    mean_dark, mean_gain = (
        1 / float(precision.sum()),
        float((precision**2 * gain).sum() / precision.sum() ** 2),
    )
    # No light lies at or above the sample 0, and at or above the level of no variance.
    no_light = max(window["zero"].item(), -mean_dark / mean_gain if mean_gain else -np.inf)
    background = np.full(value.shape[1:], window["background"].item(), np.float32)
    if np.isnan(window["background"].item()):
        origin, line = (int(window["y"][0]), int(window["x"][0])), (mean_dark, mean_gain)
        background = local_background(
            (share * value).sum(0), np.asarray(known.any(0)), line, no_light, width, origin
        )
    planes = value - background, np.maximum(dark + gain * background, least), value >= ceiling
    canvas = lay_out(np.stack(planes, 1), known, kernels.shape[-1])
    excess, variance, saturated = np.split(canvas.observed, 3, 1)
    blur = Blur(kernels, canvas.known)
    # The model's error grows with the light, and reaches its stated size at the range's top.
    data = PoissonGaussian(blur, excess, variance, (gain + error**2).ravel(), saturated > 0.5)
    prior = RootHessian(_WEIGHT * settings.weight, _PRIOR_DARK * mean_dark, mean_gain)
    start = ndimage.gaussian_filter(excess.mean(0), width / 2, mode="wrap", axes=(-2, -1))
    iterations = settings.iterations or int(np.clip(15 * width, 40, 150))
    light = scaled_gradient([data, prior], np.maximum(start, 0.3 * mean_dark**0.5), iterations)
    # The prior takes light from faint points and positivity adds some to the background. The
    # residual's coarse part undoes both.
    residual = (share * canvas.crop((excess - blur(light)) * (saturated < 0.5))[:, 0]).sum(0)
    restored = canvas.crop(light[0]) + background
    restored += ndimage.gaussian_filter(residual, _FLUX_SCALE * width, axes=(-2, -1))
    return np.asarray(np.maximum(restored, np.minimum(background, no_light)))
