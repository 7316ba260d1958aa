"""What the sensor measured, on plain arrays with any number of spatial axes.

Everything that departs from "blur plus noise" is stated here and nowhere else. A hole or a masked
pixel has the weight 0, an outlier a weight below 1, and a sample at the ceiling is a lower bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..operators.arrays import Array, Shape
from .channels import noise_of
from .ports import Window

_MIN_PHOTONS = 0.1  # in the background, so that a pixel with none still has some variance


@dataclass(frozen=True)
class Noise:
    """The noise of each frame. Arrays are (frame, c), with an axis of 1 for each spatial axis."""

    sigma: Array
    """The standard deviation in the quiet parts of the picture."""
    dark: Array
    gain: Array
    """The variance at a given level is `dark + gain · level`."""
    model_error: Array
    """The standard deviation of the error that an inexact PSF adds."""
    sure_share: Array
    """The share of `sigma` that is surely noise, and not the fine texture of a sharp scene."""
    min_variance: Array
    """The least that the variance can be, however dark the level."""
    is_poisson: bool
    """Whether the samples are photon counts over a background."""

    @property
    def total(self) -> Array:
        """(frame): the standard deviation of the noise and the model error together."""
        return np.asarray(np.hypot(self.sigma.mean(1), self.model_error.mean(1))).ravel()

    def variance(self, level: Array | float) -> Array:
        """The variance of each frame's samples where their mean is `level`."""
        return np.asarray(np.maximum(self.dark + self.gain * level, self.min_variance))

    @cached_property
    def of_mean(self) -> tuple[float, float]:
        """`dark` and `gain` for the inverse-variance weighted mean of one channel's frames."""
        precision = 1 / self.variance(0)
        total = float(precision.sum())
        return 1 / total, float((precision**2 * self.gain).sum()) / total**2

    def averaged(self, count: int) -> Self:
        """The noise of means over `count` independent samples."""
        root = np.float32(count**0.5)
        return replace(
            self,
            sigma=self.sigma / root,
            dark=self.dark / count,
            gain=self.gain / count,
            model_error=self.model_error / root,
            min_variance=self.min_variance / count,
        )


@dataclass(frozen=True)
class Observation:
    """Aligned frames of one scene, in working units."""

    samples: Array
    """(frame, c, ...), float32 and finite everywhere."""
    weights: Array
    """(frame, ...), from 0 to 1: each pixel's precision relative to that of the noise."""
    noise: Noise
    ceiling: Array
    """The level at which the sensor saturates, or infinity. It broadcasts against `samples`."""
    origin: Shape
    """The position of the first pixel in the whole picture. Tiles agree if they use its lattice."""
    zero: float = 0
    """The working value of the sample 0."""
    background: float = np.nan
    """The level of a uniform background, if one is known."""
    gamma: float = 1
    """The exponent of the camera's tone curve, which has been undone."""
    colour: bool = False
    """Whether the channels are red, green and blue."""

    @classmethod
    def of(cls, window: Window, is_poisson: bool) -> Self:
        """Read a window, which need have only the variables of version 1.0."""
        own = window.variables  # many times faster to look up, and a field has hundreds of cells
        value = own["value"]
        axes = value.dims[2:]

        def per_channel(values: object) -> Array:
            spread = np.broadcast_to(np.asarray(values, np.float32), value.shape[:2])
            return spread.reshape(spread.shape + (1,) * len(axes))

        sigma, gain = per_channel(noise_of(window)), per_channel(own.get("gain", 0))
        noise = Noise(
            sigma=sigma,
            dark=per_channel(own["dark_variance"]) if "dark_variance" in window else sigma**2,
            gain=gain,
            model_error=per_channel(np.reshape(np.asarray(own.get("model_error", 0)), (-1, 1))),
            sure_share=per_channel(own.get("sure_share", 1)),
            min_variance=np.maximum(_MIN_PHOTONS * gain**2, (sigma / 2) ** 2),
            is_poisson=is_poisson,
        )
        return cls(
            samples=value.values,
            weights=own["known"].values,
            noise=noise,
            ceiling=per_channel(own["ceiling"]),
            origin=tuple(int(own[axis].values[0]) for axis in axes),
            zero=float(np.min(np.asarray(own.get("zero", window.attrs["black"])))),
            background=float(np.min(np.asarray(own.get("background", np.nan)))),
            gamma=window.attrs.get("gamma", 1),
            colour=window.attrs["colour"] and value.shape[1] == 3,
        )

    @classmethod
    def of_photons(cls, samples: Array, known: Array, ceiling: Array | float = np.inf) -> Self:
        """Pure Poisson noise with no background, as Richardson and Lucy's method assumes."""
        one = np.ones(samples.shape[:2] + (1,) * (samples.ndim - 2), np.float32)
        noise = Noise(0 * one, 0 * one, one, 0 * one, one, 1e-6 * one, is_poisson=True)
        return cls(samples, known, noise, ceiling * one, (0,) * (samples.ndim - 2))

    def channel(self, c: int) -> Self:
        """One channel by itself."""
        arrays = {name: a[:, [c]] for name, a in vars(self.noise).items() if np.ndim(a) > 1}
        return replace(
            self,
            samples=self.samples[:, c : c + 1],
            noise=replace(self.noise, **arrays),
            ceiling=self.ceiling[:, [c]],
            colour=False,
        )

    @property
    def shape(self) -> Shape:
        """The spatial axes' lengths."""
        return self.weights.shape[1:]

    @property
    def known(self) -> Array:
        """(frame, ...): the pixels that have any weight."""
        return self.weights.astype(bool, copy=False)

    @property
    def saturated(self) -> Array:
        """(frame, c, ...): the samples that are only a lower bound on the light."""
        return np.asarray(self.samples >= self.ceiling)

    @property
    def no_light(self) -> float:
        """The lowest level that counts can have: neither their sample nor variance is negative."""
        dark, gain = self.noise.of_mean
        return max(self.zero, -dark / gain) if gain else self.zero

    def frame_mean(self, values: Array) -> Array:
        """(c, ...): the inverse-variance weighted mean of values (frame, c, ...)."""
        weights = self.weights[:, None] / self.noise.variance(0)
        return np.asarray((weights * values).sum(0) / np.maximum(weights.sum(0), np.float32(1e-30)))
