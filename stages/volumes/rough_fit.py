"""What a quick restoration of binned voxels tells about a stack and its PSF."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..data_terms.background import background_of, pooled_means, pooling_margin
from ..inverse.two_grids import CoarseVolume
from ..model import Array, Observation
from ..operators.canvas import cropped
from ..priors.hessian import Hessian

_ITERATIONS = 50
_EMPTY_PERCENT = 35
_DARK_DETAIL = 0.25  # of the rise above the empty parts: a fall below them that is the specimen's
_MIN_CONTRAST = 4  # deviations of a bin's noise, which is larger than it seems if it is not white


class RoughFit:
    """One channel, restored on the coarse grid with no background taken for granted."""

    def __init__(self, observation: Observation, kernels: Array) -> None:
        coarse = CoarseVolume(replace(observation, background=np.nan), kernels)
        self._binned, background = coarse.binned, background_of(coarse.binned, fwhm=1)
        light, blur = coarse.solve(Hessian(weight=1), background, _ITERATIONS)
        self._light = cropped(light[0], self._binned.shape)
        self._predicted = coarse.predict(light, blur) + background

    def background(self, brightest: float) -> float:
        """The level of the empty parts once the haze is gone; at most that of the darkest part.

        `brightest` is a level that the volume reaches outside this window.
        """
        no_light, (means, counts) = self._binned.no_light, pooled_means(self._binned)
        if not (well_seen := counts > counts.max() / 2).any():
            return no_light
        means = means[well_seen]
        margin = float(pooling_margin(self._binned, means.min(), counts.max()))
        light = ndimage.uniform_filter(self._light, 3)
        empty = no_light + np.percentile(light[well_seen], _EMPTY_PERCENT)
        darkest, rise = means.min() + margin, max(means.max(), brightest) - empty
        # A specimen that absorbs lies below the empty parts, and deeper still once it is sharp.
        if empty - darkest > max(_DARK_DETAIL * rise, margin):
            return no_light
        return float(min(darkest, empty))

    def misfit(self) -> float:
        """What no light ≥ 0 explains through this PSF, beyond the noise, over the contrast.

        Both are root mean squares on the coarse grid. A window of mere noise gives 0.
        """
        binned = self._binned
        whole = (binned.weights[:, None] == 1) & ~binned.saturated
        if not whole.any():
            return 0
        noise = binned.noise.variance(binned.samples)[whole].mean()
        if (contrast := binned.samples[whole].std()) <= _MIN_CONTRAST * np.sqrt(noise):
            return 0
        residual = (self._predicted - binned.samples)[whole]
        return float(np.sqrt(max(np.square(residual).mean() - noise, 0)) / contrast)
