"""One channel of a window, as photon counts with their noise."""

import numpy as np

from ..model import Array, Window

_LEAST_PHOTONS = 0.1  # in the background, so that a pixel with none has some variance


class Counted:
    """Arrays (frame, ...) that broadcast against `value`, and the noise of the frames' mean."""

    def __init__(self, window: Window) -> None:
        """`window` has no dimension `c`."""
        self.value, self.known = window["value"].values, window["known"].values
        gain, dark, noise, error, ceiling = (
            window[name].values.astype(np.float32).reshape(-1, *[1] * (self.value.ndim - 1))
            for name in ("gain", "dark_variance", "channel_noise", "model_error", "ceiling")
        )
        self.saturated = self.value >= ceiling
        # The model's error grows with the light, and reaches its stated size at the range's top.
        self.gain = (gain + error**2).ravel()
        self._line = dark, gain
        self._least = np.maximum(_LEAST_PHOTONS * gain**2, (noise / 2) ** 2)
        self._precision = precision = 1 / np.maximum(dark, self._least)
        self.mean_dark = 1 / float(precision.sum())
        self.mean_gain = float((precision**2 * gain).sum() / precision.sum() ** 2)
        # No light lies at or above the sample 0, and at or above the level of no variance.
        noiseless = -self.mean_dark / self.mean_gain if self.mean_gain else -np.inf
        self.no_light: float = max(window["zero"].item(), noiseless)

    def variance(self, level: Array | float) -> Array:
        return np.asarray(np.maximum(self._line[0] + self._line[1] * level, self._least))

    def mean(self, frames: Array) -> Array:
        """The mean over frames of what is known, each weighted by its precision."""
        weights = self.known * self._precision
        return np.asarray((weights * frames).sum(0) / np.maximum(weights.sum(0), np.float32(1e-30)))
