"""How each frame and channel was recorded: all that happened to the light after the blur.

    blurred scene ─ noise ─ saturation ─ response curve ─ compression ─ samples

Readers state what a file knows, the stage `load` measures the rest, and all others ask here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..operators.arrays import Array

NO_DATA = 1e19
"""Floats this large, and far above the picture's own, are how files mark missing pixels."""

NOISE_FREQUENCIES = 0.12, 0.16, 0.2, 0.31, 0.41, 0.52
"""Where the noise's spectrum is given, in cycles per pixel. The last lies along a diagonal."""

ADDED_LATER = "spectrum", "strength", "psf_origin", "psf_confidence"
"""Members that stores and saved PSFs of earlier versions lack. They then have their defaults."""

STORED_AS = {"edge_error": "compression"}
"""Members that have another name in stores and saved PSFs."""

NO_DEFECTS = 9, 9, 0, 0
"""Limits of sharpness that no pixel exceeds."""


@dataclass(frozen=True)
class Recording:
    """Arrays (frame, c); `unit`, `gamma`, `slope`, `transparent` and the errors are (frame).

    A sample s is worth `scale · (s / unit) ** gamma + black` in working units.
    """

    unit: Array
    """A full-scale or typical sample, so that no choice of units overflows single precision."""
    gamma: Array
    scale: Array
    black: Array
    slope: Array
    """The response curve's root mean square slope over the picture: 1 if it is linear."""
    saturation: Array
    """The sample from which on the sensor counts as saturated, or infinity."""
    sigma: Array
    """The noise's standard deviation over `unit`, at the frequencies where it is strongest."""
    spectrum: Array
    """(frame, c, frequency): the noise's variance as a share of `sigma`'s; all 1 if it is white."""
    sure_share: Array
    """The share of the finest noise that is surely noise, and not the texture of a sharp scene."""
    variance: Array
    """(frame, c, term): the variance of s / unit as a polynomial in it, constant term first."""
    edge_error: Array
    """The error at edges, in working units: from JPEG's blocks or from noise reduction; or 0."""
    model_error: Array
    """How far the frame is from the blurred scene beyond its noise, in working units, or NaN."""
    strength: Array
    """The share of the restoration's change that is made: under 1 if the PSF is unsure."""
    psf_origin: Array
    """How the PSF was found: an `Origin`."""
    psf_confidence: Array
    """The probability that deconvolving by the PSF beats denoising alone."""
    counts: Array
    """Whether the channel holds photon counts over a dark background."""
    background: Array
    """The sample that the background has everywhere; NaN if it is to be followed locally."""
    fill: Array
    """The sample that marks pixels with no data, or NaN."""
    fill_rim: Array
    """Pixels beside the fill that are mixed with it; −1 if every such sample is a mark."""
    sharpness: Array
    """(frame, c, 4): the limits beyond which `find_defects` takes a feature for the sensor's."""
    transparent: Array
    """Whether pixels that are wholly transparent have no data."""

    @classmethod
    def linear(cls, unit: Array, saturation: Array, channels: int) -> Self:
        """A flawless recording, whose working values are the samples over `unit`."""
        one, ones = np.ones(len(unit)), np.ones((len(unit), channels))
        return cls(
            unit=unit,
            gamma=one,
            scale=ones,
            black=0 * ones,
            slope=one,
            saturation=saturation[:, None] * ones,
            sigma=0 * ones,
            spectrum=ones[..., None] * np.ones(len(NOISE_FREQUENCIES)),
            sure_share=ones,
            variance=0 * ones[..., None],
            edge_error=0 * one,
            model_error=np.nan * one,
            strength=ones,
            psf_origin=np.zeros(ones.shape, int),
            psf_confidence=ones,
            counts=ones < 0,
            background=np.nan * ones,
            fill=np.nan * ones,
            fill_rim=0 * ones,
            sharpness=ones[..., None] * NO_DEFECTS,
            transparent=one < 0,
        )

    def with_noise_below(self, limit: Array) -> Self:
        """With the plateau cut down to `limit` (frame, c), but never below the finest noise."""
        share = np.clip((limit / self.noise) ** 2, self.spectrum[..., -1], 1)[..., None]
        return replace(
            self,
            sigma=self.sigma * np.sqrt(share[..., 0]),
            spectrum=np.minimum(self.spectrum / share, 1),
            variance=self.variance * share,
        )

    @cached_property
    def noise(self) -> Array:
        """(frame, c): `sigma` in working units."""
        return np.asarray(self.sigma * self.scale * self.slope[:, None])

    @property
    def error(self) -> Array:
        """(frame): the model error, or the edge error where none was estimated."""
        return np.where(np.isnan(self.model_error), self.edge_error, self.model_error)

    def ceiling(self, frame: int) -> Array:
        """(c): `saturation` in working units."""
        return self.to_working(self.saturation[frame, :, None, None], frame)[:, 0, 0]

    def noise_line(self, frame: int) -> tuple[Array, Array]:
        """(c), twice: the variance at the working value 0, and its rise from there to 1."""
        gamma, scale = self.gamma[frame], self.scale[frame]
        light = (np.array([[0], [1]]) - self.black[frame]) / scale
        levels = light if gamma == 1 else np.maximum(light, 1e-3) ** (1 / gamma)
        variance = np.polynomial.polynomial.polyval(levels, self.variance[frame].T, tensor=False)
        dark, bright = variance * (scale * gamma * np.abs(levels) ** (gamma - 1)) ** 2
        return dark, np.maximum(bright - dark, 0)

    def defect_noise(self, frame: int, channel: int) -> Array:
        """For samples over `unit`: the least variance, its intercept and slope, and saturation."""
        line = np.pad(self.variance[frame, channel], (0, 1))[:2]
        top = self.saturation[frame, channel] / self.unit[frame]
        finest = self.spectrum[frame, channel, -1]  # defects are as fine as a pixel
        return np.array([finest * self.sigma[frame, channel] ** 2, *(finest * line), top])

    def to_working(self, samples: Array, frame: int) -> Array:
        precision = np.result_type(samples.dtype, np.float32)
        scale, black, unit, gamma = self._response(frame, precision)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows counts as missing
            if gamma == 1:
                pixels = samples * (scale / unit)
            elif samples.dtype == np.uint8:  # looking a power up is faster than taking it
                pixels = ((np.arange(256, dtype=precision) / unit) ** gamma).take(samples) * scale
            else:
                pixels = np.maximum(samples / precision.type(unit), 0) ** gamma * scale
            pixels += black
            return np.asarray(pixels, np.float32)

    def to_samples(self, pixels: Array, dtype: np.dtype[Any], channels: Any = slice(None)) -> Array:
        """Working values (c, y, x) in the first frame's units, as floats that can hold `dtype`."""
        scale, black, unit, gamma = self._response(0, np.result_type(dtype, np.float32))
        scale, black = scale[channels], black[channels]
        if gamma == 1:
            return np.asarray((pixels - black) * (unit / scale))
        return np.asarray(np.maximum((pixels - black) / scale, 0) ** (1 / gamma) * unit)

    def _response(self, frame: int, precision: np.dtype[Any]) -> tuple[Array, Array, float, float]:
        scale, black = (a[frame, :, None, None].astype(precision) for a in (self.scale, self.black))
        return scale, black, float(self.unit[frame]), float(self.gamma[frame])
