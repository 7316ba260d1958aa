"""Making noise that rises with the light even, so that one threshold suits shadows and lights."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..model import Array, Window

_PEDESTAL = 0.03  # of the range: however dark a shadow, stray light and ringing reach it
_NEARLY_EVEN = 1  # ranges over which the variance doubles
_MID_TONE = 0.25  # where the noise of a photograph in linear light is the typical one


@dataclass(frozen=True)
class Stabiliser:
    """The generalised Anscombe transform, for a variance proportional to `u − root`."""

    floor: float
    """The working value of no light, or −∞ if the samples may be negative."""
    root: float = -np.inf
    typical: float = 0
    """The `u − root` at which the transform's slope is 1."""

    @classmethod
    def of(cls, window: Window, blurred: bool) -> Self:
        """Only in `blurred` frames is a measured gain sure not to be the scene's texture."""
        black = float(np.min(window.get("zero", window.attrs["black"])))
        floor = black if window.attrs["black"] <= 1e-6 else -np.inf
        if window.attrs.get("gamma", 1) != 1:
            return cls(floor, black - _PEDESTAL, _MID_TONE)
        gain = float(np.mean(window.get("gain", 0)))
        if not (blurred and gain > 0) or floor == -np.inf:
            return cls(floor)
        # The noise that was measured is that of the quietest parts, and the model error is even.
        even = np.mean(window["dark_variance"].values + window["model_error"].values[:, None] ** 2)
        root = min(-float(even) / gain, black - _PEDESTAL)
        typical = float(np.mean(window["noise"].values ** 2)) / gain
        return cls(floor) if root < -_NEARLY_EVEN else cls(floor, root, max(typical, -root))

    def forward(self, light: Array) -> Array:
        """In place, like `inverse`; both also take away negative light."""
        np.maximum(light, np.float32(self.floor), out=light)
        if self.typical:
            light -= np.float32(self.root)
            light *= np.float32(4 * self.typical)
            np.sqrt(light, out=light)
        return light

    def inverse(self, even: Array) -> Array:
        if self.typical:
            even *= np.abs(even) * np.float32(0.25 / self.typical)
            even += np.float32(self.root)
        return np.asarray(np.maximum(even, np.float32(self.floor), out=even))
