"""A frame's mean periodogram, and its likelihood under a blur if the scene follows a power law."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..model import Array
from ..operators.arrays import Shape
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward, frequencies, inverse, power, transfer
from .whittle import by_terms, fit_spectra

_SOFTNESSES = (0, 0.6, 0.9, 1.2, 1.5)  # standard deviations in pixels
_HAZE = 1e-4
SHARP_EXPONENT = 2.3
"""A typical sharp scene's power falls by this power of the frequency."""


@dataclass(frozen=True)
class Periodogram:
    """A frame's mean periodogram, after a filter that flattens a typical scene's."""

    measured: Array
    taper: Array
    """The autocorrelation of the window that the periodograms were taken through."""
    noise: float

    def lenient_cost(self, kernel: Array) -> float:
        """The cost if the scene may be soft by itself, and favour some directions."""
        return min(self.cost(kernel, softness, harmonics=3) for softness in _SOFTNESSES)

    def cost(
        self, kernel: Array, softness: float = 0, harmonics: int = 0, exponent: float | None = None
    ) -> float:
        """Whittle's negative log likelihood, with the scene's power law and the noise fitted.

        With `exponent`, the scene's power falls by that power of the frequency.
        """
        shape = self.taper.shape
        roughness = gradient_power(*shape)
        passed = power(transfer(kernel, shape)) * np.exp(-roughness * softness**2)
        passed = forward(inverse(passed, shape) * self.taper).real
        keep = roughness > 4 * roughness[1, 0]
        passed, seen = np.maximum(passed[keep], 1e-12), self.measured[keep]
        floor, slope = roughness[keep] * self.noise**2, np.log(roughness[keep])
        low = slope <= slope.min() + 1
        # The blur's zeros are filled in a little, so that a near miss scores better than a far one.
        haze = _HAZE * np.mean(seen[low])
        terms = np.stack([np.ones_like(slope), slope, *_waves(shape, harmonics)[:, keep]])
        scene = np.ones_like(seen)
        if exponent is not None:
            terms, scene = np.delete(terms, 1, 0), roughness[keep] ** (1 - exponent / 2)
        scene *= np.median((seen / (passed * scene))[low]) + 1e-20
        seen, steps = seen + haze, [by_terms(terms)] * (5 + 2 * harmonics)
        scene, noise = fit_spectra(seen, passed, scene, floor, steps, haze)
        variance = scene * passed + noise + haze
        return float(np.mean(np.log(variance) + seen / variance))


@lru_cache(maxsize=2)
def _waves(shape: Shape, harmonics: int) -> Array:
    """(term, y, x): cosines and sines of each frequency's direction."""
    direction = np.arctan2(*frequencies(shape))
    phases = 2 * np.arange(1, harmonics + 1)[:, None, None] * direction
    return np.concatenate([np.cos(phases), np.sin(phases)])


def periodogram(pixels: Array, known: Array, noise: float, side: int) -> Periodogram | None:
    if min(pixels.shape) <= side:
        return None
    slopes = np.stack([np.diff(pixels, axis=0)[:, :-1], np.diff(pixels, axis=1)[:-1]])
    every = np.s_[..., :: side // 3, :: side // 3, :, :]
    whole = sliding_window_view(known[1:, 1:], (side, side))[every].mean((-2, -1)) > 0.99
    if whole.sum() < 4 or not slopes.any():
        return None
    window = np.outer(*[np.hanning(side + 2)[1:-1]] * 2).astype(np.float32)
    window /= np.linalg.norm(window)
    blocks = sliding_window_view(slopes, (side, side), axis=(1, 2))[every][:, whole]
    measured = power(forward(blocks * window)).sum(0).mean(0)
    return Periodogram(measured, inverse(power(forward(window)), window.shape), noise)
