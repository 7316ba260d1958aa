"""A frame's mean periodogram, and its likelihood under a blur if the scene follows a power law."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..model import Array
from ..model.patch import Patch
from ..operators.arrays import Shape
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward, frequencies, inverse, power, transfer
from ..operators.kernels import resized
from .whittle import by_terms, fit_spectra

_SOFTNESSES = (0, 0.8, 1.4)  # standard deviations in pixels
_PEAK, _PEAK_RADIUS = 5, 3  # a peak has 5 times the power of any frequency 3 bins away
SHARP_EXPONENT = 2.3
"""A typical sharp scene's power falls by this power of the frequency."""


@dataclass(frozen=True)
class Periodogram:
    """The mean periodogram of a frame's gradient, which is nearly flat for a sharp scene."""

    measured: Array
    taper: Array
    """The autocorrelation of the window that the periodograms were taken through."""
    noise: float
    colour: Array
    """The noise's variance at each frequency, over `noise` squared."""
    leakage: float = 1e-4
    """The power that fills the blur's zeros, over that at low frequencies."""
    band: float = np.inf
    """The likelihood uses the frequencies up to so many bins from the origin."""

    @property
    def shows_scene(self) -> bool:
        """Whether most low frequencies stand above the noise. Else any blur fits as well."""
        roughness = gradient_power(*self.taper.shape)
        low = (roughness > 0) & (roughness <= 25 * roughness[1, 0])
        return bool(np.median(self.measured[low] / roughness[low]) > 4 * self.noise**2)

    @property
    def noise_power(self) -> Array:
        """The periodogram that white noise alone would have."""
        return np.asarray(gradient_power(*self.taper.shape) * self.noise**2)

    def blur_power(self, kernel: Array, softness: float = 0) -> Array:
        """The power of a kernel and a Gaussian of σ `softness`, as the window smooths it."""
        shape = self.taper.shape
        kernel = resized(kernel, min(len(kernel), shape[0] - 1))
        exact = power(transfer(kernel, shape)) * np.exp(-gradient_power(*shape) * softness**2)
        return np.asarray(np.maximum(forward(inverse(exact, shape) * self.taper).real, 1e-12))

    def lenient_cost(self, kernel: Array) -> float:
        """The cost if the scene may be soft by itself, and favour some directions."""
        return min(self.cost(kernel, softness, harmonics=2) for softness in _SOFTNESSES)

    def cost(
        self, kernel: Array, softness: float = 0, harmonics: int = 0, exponent: float | None = None
    ) -> float:
        """Whittle's negative log likelihood, with the scene's power law and the noise fitted.

        The scene is softened by a Gaussian of σ `softness`, and its power varies with direction by
        so many `harmonics`. With `exponent`, the power law's exponent is fixed.
        """
        shape = self.taper.shape
        roughness = gradient_power(*shape)
        keep = roughness > 4 * roughness[1, 0]
        keep &= np.hypot(*frequencies(shape)) * shape[0] <= self.band
        blur_power, measured = self.blur_power(kernel, softness)[keep], self.measured[keep]
        floor, slope = (self.noise_power * self.colour)[keep], np.log(roughness[keep])
        low = slope <= slope.min() + 1
        # The blur's zeros are filled in a little, so that a near miss scores better than a far one.
        leakage = self.leakage * np.mean(measured[low])
        terms = np.stack(
            [np.ones_like(slope), slope, *angular_harmonics(shape, harmonics)[:, keep]]
        )
        scene = np.ones_like(measured)
        if exponent is not None:
            terms, scene = np.delete(terms, 1, 0), roughness[keep] ** (1 - exponent / 2)
        scene *= np.median((measured / (blur_power * scene))[low]) + 1e-20
        measured, steps = measured + leakage, [by_terms(terms)] * (5 + 2 * harmonics)
        scene, noise = fit_spectra(measured, blur_power, scene, floor, steps, leakage)
        variance = scene * blur_power + noise + leakage
        return float(np.mean(np.log(variance) + measured / variance))


@lru_cache(maxsize=2)
def angular_harmonics(shape: Shape, harmonics: int) -> Array:
    """(term, y, x): cosines and sines of each frequency's direction."""
    direction = np.arctan2(*frequencies(shape))
    phases = 2 * np.arange(1, harmonics + 1)[:, None, None] * direction
    return np.concatenate([np.cos(phases), np.sin(phases)])


def periodogram(frame: Patch, side: int, around_holes: bool = False) -> Periodogram | None:
    """Welch's estimate from the blocks of `side` pixels that are known; None if under four are.

    With `around_holes` every block is used, and the gradient is faded out around unknown pixels.
    """
    pixels, known = frame.value[0, 0], frame.known[0, 1:, 1:]
    if min(pixels.shape) <= side:
        return None
    slopes = np.stack([np.diff(pixels, axis=0)[:, :-1], np.diff(pixels, axis=1)[:-1]])
    if around_holes and not known.all():
        fade = ndimage.gaussian_filter(ndimage.minimum_filter(known, 9).astype(np.float32), 2)
        slopes *= fade / np.sqrt(np.mean(fade**2) + 1e-6)
    every = np.s_[..., :: side // 3, :: side // 3, :, :]
    whole = sliding_window_view(known | around_holes, (side, side))[every].mean((-2, -1)) > 0.99
    if whole.sum() < 4 or not slopes.any():
        return None
    window = np.outer(*[np.hanning(side + 2)[1:-1]] * 2).astype(np.float32)
    window /= np.linalg.norm(window)
    blocks = sliding_window_view(slopes, (side, side), axis=(1, 2))[every]
    # Row by row, since all the blocks together would not fit in the processor's cache.
    rows = (power(forward(blocks[:, y, used] * window)).sum((0, 1)) for y, used in enumerate(whole))
    measured = _without_peaks(np.sum(list(rows), axis=0) / int(whole.sum()))
    taper = inverse(power(forward(window)), window.shape)
    return Periodogram(measured, taper, float(frame.noise[0]), frame.noise_colour(window.shape))


def _without_peaks(half: Array) -> Array:
    """Replace isolated peaks by their surroundings. Periodic patterns cause them; blur cannot."""
    side, width = half.shape
    ring = np.pad(np.zeros((2 * _PEAK_RADIUS - 1,) * 2), 1, constant_values=1)
    for _ in range(3):  # a long peak leaves its ends
        whole = np.hstack([half, half[-np.arange(side), side - width : 0 : -1]])
        peaks = whole > _PEAK * ndimage.maximum_filter(whole, footprint=ring, mode="wrap")
        if not peaks.any():
            break
        peaks = ndimage.maximum_filter(peaks, 2 * _PEAK_RADIUS - 1, mode="wrap")
        usual = ndimage.median_filter(whole, footprint=ring, mode="wrap")
        half = np.where(peaks, np.minimum(whole, usual), whole)[:, :width]
    return half
