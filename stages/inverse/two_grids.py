"""Photon counts in 3-D, solved on a coarse grid and then on the voxels' own.

Haze, and the light from beyond the faces, take many iterations and a wide surround, but they are
smooth. So they are found on binned voxels. The fine grid then needs few iterations and only a thin
surround: the light from farther out joins its background.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from ..data_terms.background import background_of
from ..data_terms.poisson_gaussian import PoissonGaussian
from ..model import Array, Observation
from ..operators.arrays import Shape
from ..operators.blur import Blur
from ..operators.canvas import canvas_shape, cropped, padded
from ..operators.voxels import bin_sums, binned_kernels, from_bins, within
from ..priors.prior import Prior
from .counts import light_above_background, smooth_start

_COARSE_PER_FINE = 5  # iterations
_WEIGHT = 0.35  # times the PSF's norm, which is the share of the noise that reaches a voxel
_SHARED_GAP = 0.7  # of the PSF's size: opposite faces may share the far part of their surrounds
_SURROUND = 4, 8, 8  # coarse voxels between the fine canvas's opposite faces


def bin_factors(kernels: Array) -> list[int]:
    """Along z, y and x: 2, or 4 or 8 where the PSF is so wide that its bins still resolve it."""
    kernel = kernels.reshape(-1, *kernels.shape[-3:]).mean(0)
    bright = kernel >= kernel.max() / 2
    widths = [bright.any(tuple({0, 1, 2} - {axis})).sum() for axis in range(3)]
    return [8 if width >= 16 else 4 if width >= 8 else 2 for width in widths]


def fine_padding(factors: Sequence[int]) -> list[int]:
    """The voxels that the fine canvas adds along each axis."""
    return [factor * gap for factor, gap in zip(factors, _SURROUND, strict=True)]


def restore_volume(
    observation: Observation,
    kernels: Array,
    make_prior: Callable[[Observation], Prior],
    iterations: int | None,
    effort: float = 1,
) -> Array:
    """One channel's volume (1, z, y, x), background included. `effort` scales the iterations."""
    if not iterations:  # The finest detail converges last, and only a bright recording holds it.
        photons = 1 / sum(observation.noise.of_mean)  # at the top of the working range
        iterations = int(np.clip(4 * photons**0.25, 18, 60))
    iterations = ceil(effort * iterations)
    coarse = CoarseVolume(observation, kernels)
    background = background_of(coarse.binned, fwhm=1)
    light, blur = coarse.solve(make_prior(coarse.binned), background, _COARSE_PER_FINE * iterations)

    factors, leads, size = coarse.factors, coarse.leads, observation.shape
    shape = canvas_shape(np.add(size, leads), fine_padding(factors))
    radii = [(side - 2) // 2 - factor for side, factor in zip(shape, factors, strict=True)]
    kernels = within(coarse.kernels, radii)
    near, far_light = coarse.split(light, blur, kernels, shape)
    level = from_bins(far_light + background, factors, leads, size)
    data = PoissonGaussian(observation, kernels, np.subtract(shape, size), level)
    del level, light, blur
    start = np.roll(from_bins(near, factors, (0, 0, 0), shape), np.negative(leads), (1, 2, 3))
    light = light_above_background(data, make_prior(observation), coarse.weight, start, iterations)
    return np.asarray(data.crop(light) + from_bins(background, factors, leads, size))


class CoarseVolume:
    """One channel of a volume in bins, on the volume's own lattice so that tiles agree."""

    def __init__(self, observation: Observation, kernels: Array) -> None:
        """`kernels` is (frame, 1, dz, dy, dx)."""
        self.factors = bin_factors(kernels)
        self.leads = np.mod(observation.origin, self.factors).tolist()
        """The voxels by which the first bin starts before the window."""
        self.kernels = within(kernels, [max(side - 1, 16) for side in observation.shape])
        self.weight = _WEIGHT * float(np.sqrt(np.square(kernels).sum() / len(kernels)))
        self.binned = self._binned(observation)

    def solve(self, prior: Prior, background: Array, iterations: int) -> tuple[Array, Blur]:
        """The light above the background, on a canvas with room for the whole PSF, and its blur."""
        kernels = binned_kernels(self.kernels, self.factors)
        sides = np.array(kernels.shape[-3:])
        padding = np.maximum(np.ceil(_SHARED_GAP * sides), sides - self.binned.shape)
        data = PoissonGaussian(self.binned, kernels, padding, background)
        start = smooth_start(data, sigma=1)
        return light_above_background(data, prior, self.weight, start, iterations), data.blur

    def predict(self, light: Array, blur: Blur) -> Array:
        """(frame, 1, z, y, x): what the bins would show of light on a canvas."""
        return cropped(blur.predict(blur.spectrum(light)), self.binned.shape)

    def split(self, light: Array, blur: Blur, kernels: Array, shape: Shape) -> tuple[Array, Array]:
        """The light that a fine canvas of `shape` has room for, and the blurred rest of it."""
        narrow = tuple(np.floor_divide(shape, self.factors).tolist())
        places = map(_places_on_wider, self.binned.shape, narrow, blur.shape)
        near = light[np.ix_(np.arange(len(light)), *places)]
        near_blur = Blur(binned_kernels(kernels, self.factors), padded(self.binned.known, narrow))
        return near, self.predict(light, blur) - self.predict(near, near_blur)

    def _binned(self, fine: Observation) -> Observation:
        def sums(voxels: Array) -> Array:
            return bin_sums(voxels, self.factors, self.leads)

        weights, count = sums(fine.weights), int(np.prod(self.factors))
        means = sums(fine.samples * fine.weights[:, None]) / np.maximum(weights[:, None], 1e-6)
        # A bin with any saturated voxel is a lower bound.
        saturated = sums(fine.saturated & fine.known[:, None]) > 0
        return replace(
            fine,
            samples=means,
            weights=weights / count,
            noise=fine.noise.averaged(count),
            ceiling=np.where(saturated, -np.inf, np.inf),
            origin=tuple(np.floor_divide(fine.origin, self.factors).tolist()),
        )


def _places_on_wider(size: int, side: int, wider: int) -> Array:
    """Where each place of a periodic canvas of `side` lies on a wider one; both hold `size`."""
    places = np.arange(side)
    return np.where(places < (size + side + 1) // 2, places, places - side) % wider
