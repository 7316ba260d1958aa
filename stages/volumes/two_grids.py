"""Photon counts in 3-D, solved on a coarse grid and then on the voxels' own.

Haze, and the light from beyond the faces, take many iterations and a wide surround, but they are
smooth. So they are found on binned voxels. The fine grid then needs few iterations and only a thin
surround: the light from farther out joins its background.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..data_terms.counted import Counted
from ..data_terms.poisson_gaussian import PoissonGaussian
from ..operators.arrays import Array, Shape
from ..operators.blur import Blur
from ..operators.fourier import fast_length
from ..operators.voxels import bin_sums, binned_kernels, from_bins, within
from ..priors.hessian import RootHessian
from ..solvers.scaled_gradient import scaled_gradient

_COARSE_PER_FINE = 5
_WEIGHT = 0.35  # times the PSF's norm, which is the share of the noise that reaches a voxel
_ROUGH_ITERATIONS = 50
_EMPTY_PERCENT = 35
_DARK_DETAIL = 0.25  # of the rise above the empty parts: a fall below them that is the specimen's
_LEAST_CONTRAST = 4  # deviations of a bin's noise, which is larger than it seems if it is not white
_POOL, _EXTREME = 5, 3  # coarse voxels a side, and how many deviations the least pool lies low
_SHARED_GAP = 0.7  # of the PSF: opposite faces may share the far part of their surrounds
_SURROUND = 4, 8, 8  # coarse voxels between the fine canvas's opposite faces


def bin_factors(kernels: Array) -> list[int]:
    """Along z, y and x: 2, or 4 or 8 where the PSF is so wide that its bins still resolve it."""
    kernel = kernels.reshape(-1, *kernels.shape[-3:]).mean(0)
    bright = kernel >= kernel.max() / 2
    widths = [bright.any(tuple({0, 1, 2} - {axis})).sum() for axis in range(3)]
    return [8 if width >= 16 else 4 if width >= 8 else 2 for width in widths]


def iterations_for(counted: Counted) -> int:
    """The finest detail converges last, and only a bright recording holds it."""
    photons = 1 / (counted.mean_gain + counted.mean_dark)  # at the top of the working range
    return int(np.clip(4 * photons**0.25, 18, 60))


def fine_padding(factors: Sequence[int]) -> list[int]:
    return [factor * gap for factor, gap in zip(factors, _SURROUND, strict=True)]


class TwoGrids:
    """The coarse grid lies on the volume's own lattice, so that tiles agree."""

    def __init__(
        self, counted: Counted, kernels: Array, origin: Sequence[int], weight: float
    ) -> None:
        """`kernels` is (frame, 1, dz, dy, dx), and `origin` the window's place in the volume."""
        self._counted, self._size = counted, counted.value.shape[1:]
        self._factors = bin_factors(kernels)
        self._leads = [start % factor for start, factor in zip(origin, self._factors, strict=True)]
        self._kernels = within(kernels, [max(n - 1, 16) for n in self._size])
        self._weight = _WEIGHT * weight * float(np.sqrt(np.square(kernels).sum() / len(kernels)))
        self._per_bin = int(np.prod(self._factors))
        self._seen = self._sums(counted.known)
        self.means = self._sums(counted.value * counted.known) / np.maximum(self._seen, 1)
        self._bins = self.means.shape[1:]
        coarse = binned_kernels(self._kernels, self._factors)
        sides = np.array(coarse.shape[-3:])
        self._wide = _canvas(
            self._bins, np.maximum(np.ceil(_SHARED_GAP * sides), sides - self._bins)
        )
        self._coarse_blur = Blur(coarse, _placed(self._seen > 0, self._wide))

    def coarse(self, background: float, iterations: int) -> Array:
        """The light (1, ...) above the background, on the coarse grid with its whole surround."""
        counted, count = self._counted, self._per_bin
        excess = (self.means - self._floor(background)) * (self._seen > 0)
        variance = counted.variance(background)[:, None] / count
        saturated = _placed(self._sums(counted.saturated & counted.known) > 0, self._wide)
        data = PoissonGaussian(
            self._coarse_blur,
            _placed(excess, self._wide)[:, None],
            variance,
            counted.gain / count,
            saturated[:, None],
        )
        dark, gain = counted.mean_dark / count, counted.mean_gain / count
        start = ndimage.gaussian_filter(excess.mean(0), 1)[
            np.ix_(*map(_nearest, self._bins, self._wide))
        ]
        start = np.maximum(start[None], np.float32(0.3 * dark**0.5))
        return scaled_gradient([data, RootHessian(self._weight, dark, gain)], start, iterations)

    def background(self, brightest: float) -> float:
        """The level of the empty parts once the haze is gone; at most that of the darkest part.

        `brightest` is a level that the volume reaches outside this window.
        """
        counted = self._counted
        means, seen = self._pools
        if not (well_seen := seen > seen.max() / 2).any():
            return counted.no_light
        means = means[well_seen]
        margin = _EXTREME * np.sqrt(counted.variance(means.min()).mean() / seen.max())
        light = ndimage.uniform_filter(self._rough[0][_box(self._bins)], 3)
        empty = counted.no_light + np.percentile(light[well_seen], _EMPTY_PERCENT)
        darkest, rise = means.min() + margin, max(means.max(), brightest) - empty
        # A specimen that absorbs lies below the empty parts, and deeper still once it is sharp.
        if empty - darkest > max(_DARK_DETAIL * rise, margin):
            return counted.no_light
        return float(min(darkest, empty))

    def misfit(self) -> float | None:
        """What no light ≥ 0 explains through this PSF, beyond the noise, over the contrast.

        Both are root mean squares on the coarse grid. A window of mere noise gives None.
        """
        counted, blur = self._counted, self._coarse_blur
        whole = self._sums(counted.known & ~counted.saturated) == self._per_bin
        if not whole.any():
            return None
        noise = (counted.variance(self.means)[whole] / self._per_bin).mean()
        if (contrast := self.means[whole].std()) <= _LEAST_CONTRAST * np.sqrt(noise):
            return None
        fitted = blur.predict(blur.spectrum(self._rough))[:, 0][_box(self._bins)]
        residual = (fitted + self._floor(counted.no_light) - self.means)[whole]
        return float(np.sqrt(max(np.square(residual).mean() - noise, 0)) / contrast)

    def restored(self, background: float, iterations: int) -> Array:
        """The sharp volume (z, y, x), with its background."""
        counted, factors, leads = self._counted, self._factors, self._leads
        shape = _canvas(np.add(self._size, leads), fine_padding(factors))
        kernels = within(
            self._kernels, [(n - 2) // 2 - f for n, f in zip(shape, factors, strict=True)]
        )
        near, far_light = self._split(
            self.coarse(background, _COARSE_PER_FINE * iterations), kernels, shape
        )
        floor = self._floor(background)
        level = from_bins(far_light + floor, factors, leads, self._size)
        variance = counted.variance(np.maximum(level, np.float32(background)))
        data = PoissonGaussian(
            Blur(kernels, _placed(counted.known, shape, leads)),
            _placed(counted.value - level, shape, leads)[:, None],
            _placed(variance, shape, leads, variance.min())[:, None],
            counted.gain,
            _placed(counted.saturated, shape, leads)[:, None],
        )
        del level, variance
        prior = RootHessian(self._weight, counted.mean_dark, counted.mean_gain)
        light = scaled_gradient(
            [data, prior], from_bins(near, factors, (0, 0, 0), shape), iterations
        )
        return np.asarray(
            light[0][_box(self._size, leads)] + from_bins(floor, factors, leads, self._size)
        )

    def _split(self, light: Array, kernels: Array, shape: Shape) -> tuple[Array, Array]:
        """The coarse light that a fine canvas has room for, and what the frames see of the rest."""
        narrow = tuple(np.floor_divide(shape, self._factors).tolist())
        near = light[0][np.ix_(*map(_around, self._bins, narrow, self._wide))][None]
        blur = Blur(binned_kernels(kernels, self._factors), _placed(self._seen > 0, narrow))
        whole, own = (
            b.predict(b.spectrum(u))[:, 0][_box(self._bins)]
            for b, u in ((self._coarse_blur, light), (blur, near))
        )
        return near, whole - own

    @cached_property
    def _rough(self) -> Array:
        """The coarse light, with no background taken for granted."""
        return self.coarse(self._counted.no_light, _ROUGH_ITERATIONS)

    @cached_property
    def _pools(self) -> tuple[Array, Array]:
        """Local means over all frames on the coarse grid, and the number of samples in each."""
        total, seen = (
            ndimage.uniform_filter(a.sum(0), _POOL, mode="constant") * _POOL**3
            for a in (self.means * self._seen, self._seen)
        )
        return total / np.maximum(seen, 1), seen

    def _floor(self, background: float) -> Array:
        """The background on the coarse grid, lowered where the frames are plainly darker."""
        means, seen = self._pools
        noise = np.sqrt(self._counted.variance(background).mean() / np.maximum(seen, 1))
        lowered = np.minimum(means + _EXTREME * noise, background)
        return np.where(seen >= 1, lowered, background).astype(np.float32)

    def _sums(self, voxels: Array) -> Array:
        return bin_sums(voxels, self._factors, self._leads)


def _canvas(size: Sequence[int] | Array, padding: Sequence[int] | Array) -> Shape:
    return tuple(fast_length(int(n)) for n in np.add(size, padding))


def _box(size: Shape, leads: Sequence[int] = (0, 0, 0)) -> tuple[Any, ...]:
    return ..., *(slice(lead, lead + n) for lead, n in zip(leads, size, strict=True))


def _placed(
    frames: Array, shape: Shape, leads: Sequence[int] = (0, 0, 0), fill: float = 0
) -> Array:
    canvas = np.full((len(frames), *shape), fill, frames.dtype)
    canvas[_box(frames.shape[1:], leads)] = frames
    return canvas


def _offsets(size: int, side: int) -> Array:
    """Each place of a periodic canvas, counted from the nearer end of the `size` that it holds."""
    places = np.arange(side)
    return np.where(places < (size + side + 1) // 2, places, places - side)


def _nearest(size: int, side: int) -> Array:
    return _offsets(size, side).clip(0, size - 1)


def _around(size: int, side: int, wider: int) -> Array:
    return _offsets(size, side) % wider
