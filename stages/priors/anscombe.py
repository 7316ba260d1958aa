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
        terms = np.float32(self.dark), np.float32(self.gain), np.float32(self.floor)
        light = np.ascontiguousarray(light, np.float32)
        _stabilise(light.ravel(), *terms)
        clean = np.ascontiguousarray(self.prior.denoise(light, threshold, iteration), np.float32)
        _restore(clean.ravel(), *terms)
        return clean

    def add_gradient(self, light: Array, gradient: Array, curvature: Array, iteration: int) -> None:
        """The prior as a term of `scaled_gradient`, by the chain rule."""
        line, stable = (np.float32(self.dark), np.float32(self.gain)), light.copy()
        _stabilise(stable.ravel(), *line, np.float32(-np.inf))
        slope, bound = (np.asarray(a, np.float32) for a in self.prior.gradient(stable, iteration))
        terms = light.ravel(), slope.ravel(), bound.ravel(), np.float32(self.weight)
        _add_chained(*terms, *line, gradient.ravel(), curvature.ravel())


@compiled
def _stabilise(values: Array, dark: np.float32, gain: np.float32, floor: np.float32) -> None:
    """Replace the light by v."""
    two, root = np.float32(2), np.sqrt(dark)
    for at in range(len(values)):
        light = floor if values[at] < floor else values[at]
        values[at] = two * light / (np.sqrt(dark + gain * light) + root) if gain else light / root


@compiled
def _restore(values: Array, dark: np.float32, gain: np.float32, floor: np.float32) -> None:
    """Replace v by the light."""
    root, quarter = np.sqrt(dark), np.float32(0.25)
    least = np.float32(-2) * root / gain
    for at in range(len(values)):
        stable = least if values[at] < least else values[at]
        light = stable * (root + quarter * gain * stable)
        values[at] = floor if light < floor else light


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
