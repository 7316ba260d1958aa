"""The generalised Anscombe transform, after which one threshold suits shadows and highlights."""

from dataclasses import dataclass

import numpy as np

from ..model import Array
from ..operators.compiled import compiled
from .prior import Prior


@dataclass(frozen=True)
class Stabilised:
    """A prior applied to light whose noise has the variance `dark + gain · light`.

    The prior sees v = 2 · light / (√(dark + gain · light) + √dark), whose noise is the same at
    every level. Both solvers take a prior in this form.
    """

    prior: Prior
    dark: float = 1
    gain: float = 0
    floor: float = -np.inf
    """The least light that the denoiser returns."""
    weight: float = 1
    """Multiplies the gradient."""

    def denoise(self, light: Array, threshold: float, iteration: int) -> Array:
        """The proximal step, for `half_quadratic`. It overwrites `light`."""
        floor, root, gain = np.float32(self.floor), np.float32(self.dark**0.5), self.gain
        np.maximum(light, floor, out=light)
        if gain:
            _stabilise(light.ravel(), light.ravel(), np.float32(self.dark), np.float32(gain))
        clean = np.asarray(self.prior.denoise(light, threshold, iteration), np.float32)
        if gain:
            np.maximum(clean, -2 * root / np.float32(gain), out=clean)
            clean *= root + np.float32(gain / 4) * clean
        return np.asarray(np.maximum(clean, floor, out=clean))

    def add_gradient(self, light: Array, gradient: Array, curvature: Array, iteration: int) -> None:
        """The prior as a term of `scaled_gradient`, by the chain rule."""
        line, stable = (np.float32(self.dark), np.float32(self.gain)), np.empty_like(light)
        _stabilise(light.ravel(), stable.ravel(), *line)
        slope, bound = (np.asarray(a, np.float32) for a in self.prior.gradient(stable, iteration))
        terms = light.ravel(), slope.ravel(), bound.ravel(), np.float32(self.weight)
        _add_chained(*terms, *line, gradient.ravel(), curvature.ravel())


@compiled
def _stabilise(light: Array, stable: Array, dark: np.float32, gain: np.float32) -> None:
    two, root = np.float32(2), np.sqrt(dark)
    for at in range(len(light)):
        stable[at] = two * light[at] / (np.sqrt(dark + gain * light[at]) + root)


@compiled
def _add_chained(
    light: Array,
    own_gradient: Array,
    own_curvature: Array,
    weight: np.float32,
    dark: np.float32,
    gain: np.float32,
    gradient: Array,
    curvature: Array,
) -> None:
    for at in range(len(light)):
        slope = np.float32(1) / np.sqrt(dark + gain * light[at])
        gradient[at] += weight * slope * own_gradient[at]
        curvature[at] += weight * slope * slope * light[at] * own_curvature[at]
