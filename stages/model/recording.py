"""How each frame and channel was recorded: all that happened to the light after the blur.

    blurred scene ─ noise ─ saturation ─ response curve ─ compression ─ samples

Readers state what a file knows, the stage `load` measures the rest, and all others ask here.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..operators.arrays import Array

NO_DATA = 1e19
"""Floats this large, and far above the picture's own, are how files mark missing pixels."""


@dataclass(frozen=True)
class Recording:
    """Arrays (frame, c), but for `unit`, `gamma`, `slope` and the two errors, which are (frame).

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
    """The noise's standard deviation over `unit`, for methods that take one level for all."""
    variance: Array
    """(frame, c, term): the variance of s / unit as a polynomial in it, constant term first."""
    compression: Array
    """The error that lossy compression leaves at edges, in working units; 0 if there was none."""
    model_error: Array
    """How far the frame is from the blurred scene beyond its noise, in working units, or NaN."""

    @classmethod
    def linear(cls, unit: Array, saturation: Array, channels: int) -> Self:
        """A recording with no noise, whose working values are the samples over `unit`."""
        one, ones = np.ones(len(unit)), np.ones((len(unit), channels))
        tone = unit, one, ones, 0 * ones, one, saturation[:, None] * ones
        return cls(*tone, 0 * ones, 0 * ones[..., None], 0 * one, np.nan * one)

    @cached_property
    def noise(self) -> Array:
        """(frame, c): `sigma` in working units."""
        return np.asarray(self.sigma * self.scale * self.slope[:, None])

    def ceiling(self, frame: int) -> Array:
        """(c): `saturation` in working units."""
        return self.to_working(self.saturation[frame, :, None, None], frame)[:, 0, 0]

    def is_valid(self, samples: Array, frame: int) -> Array:
        """Which samples (c, y, x) are measurements; one entry along `c` may serve all."""
        if samples.dtype.kind != "f":
            return np.ones((1, *samples.shape[1:]), bool)
        return np.asarray(np.abs(samples) < np.float64(max(NO_DATA, 1e9 * self.unit[frame])))

    def to_working(self, samples: Array, frame: int) -> Array:
        precision = np.result_type(samples.dtype, np.float32)
        scale, black, unit, gamma = self._response(frame, precision)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows counts as missing
            if gamma == 1:
                pixels = samples * (scale / unit)
            else:
                pixels = np.maximum(samples / precision.type(unit), 0) ** gamma * scale
            pixels += black
            return np.asarray(pixels, np.float32)

    def to_samples(self, pixels: Array, dtype: np.dtype[Any]) -> Array:
        """Working values (c, y, x) in the first frame's units, as floats that can hold `dtype`."""
        scale, black, unit, gamma = self._response(0, np.result_type(dtype, np.float32))
        if gamma == 1:
            return np.asarray((pixels - black) * (unit / scale))
        return np.asarray(np.maximum((pixels - black) / scale, 0) ** (1 / gamma) * unit)

    def _response(self, frame: int, precision: np.dtype[Any]) -> tuple[Array, Array, float, float]:
        scale, black = (a[frame, :, None, None].astype(precision) for a in (self.scale, self.black))
        return scale, black, float(self.unit[frame]), float(self.gamma[frame])
