"""The final pass for photon counts."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt
from scipy import ndimage

from ..data_terms.background import background_reach, local_background
from ..data_terms.counted import Counted
from ..data_terms.poisson_gaussian import PoissonGaussian
from ..model import Array, Parameters, Psfs, Window
from ..operators.blur import Blur
from ..operators.canvas import lay_out
from ..operators.kernels import extent, width_of
from ..priors.hessian import RootHessian
from ..solvers.scaled_gradient import scaled_gradient
from ..volumes.two_grids import TwoGrids, iterations_for

_WEIGHT = 0.05
_FLUX_SCALE = 1.2  # in widths of the PSF


class Counts(Parameters):
    weight: PositiveFloat = Field(default=1, description="Multiplies the prior's weight.")
    iterations: PositiveInt | None = Field(
        default=None, description="By default, from the PSF's width."
    )


def counts_halo(psf: Psfs) -> int:
    return background_reach(width_of(psf.values)) + extent(psf.values, lost=0.01) // 2


def restore_counts(window: Window, kernels: Array, settings: Counts) -> Array:
    """Minimise the Poisson–Gaussian misfit of h ∗ u + b, plus a prior, over u ≥ 0."""
    restore = _restore_volume if "z" in window.dims else _restore_picture
    return np.stack(
        [
            restore(window.isel(c=c), kernels[:, [c % kernels.shape[1]]], settings)
            for c in range(window.sizes["c"])
        ]
    )


def _restore_picture(window: Window, kernels: Array, settings: Counts) -> Array:
    counted, width = Counted(window), width_of(kernels)
    value, known, dark, gain = counted.value, counted.known, counted.mean_dark, counted.mean_gain
    background = np.full(value.shape[1:], window["background"].item(), np.float32)
    if np.isnan(window["background"].item()):
        origin, seen = (int(window["y"][0]), int(window["x"][0])), np.asarray(known.any(0))
        background = local_background(
            counted.mean(value), seen, (dark, gain), counted.no_light, width, origin
        )
    planes = value - background, counted.variance(background), counted.saturated
    canvas = lay_out(np.stack(planes, 1), known, kernels.shape[-1])
    excess, variance, saturated = np.split(canvas.observed, 3, 1)
    blur = Blur(kernels, canvas.known)
    data = PoissonGaussian(blur, excess, variance, counted.gain, saturated > 0.5)
    prior = RootHessian(_WEIGHT * settings.weight, dark, gain)
    start = ndimage.gaussian_filter(excess.mean(0), width / 2, mode="wrap", axes=(-2, -1))
    iterations = settings.iterations or int(np.clip(15 * width, 40, 150))
    light = scaled_gradient([data, prior], np.maximum(start, 0.3 * dark**0.5), iterations)
    # The prior takes light from faint points and positivity adds some to the background. The
    # residual's coarse part undoes both.
    residual = counted.mean(canvas.crop((excess - blur(light)) * (saturated < 0.5))[:, 0])
    restored = canvas.crop(light[0]) + background
    restored += ndimage.gaussian_filter(residual, _FLUX_SCALE * width, axes=(-2, -1))
    return np.asarray(np.maximum(restored, np.minimum(background, counted.no_light)))


def _restore_volume(window: Window, kernels: Array, settings: Counts) -> Array:
    counted, origin = Counted(window), [int(window[axis][0]) for axis in "zyx"]
    background = window["background"].item()
    if np.isnan(background):
        background = counted.no_light
    grids = TwoGrids(counted, kernels, origin, settings.weight)
    return grids.restored(background, settings.iterations or iterations_for(counted))
