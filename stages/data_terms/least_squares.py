"""The data term for Gaussian noise, which FFTs minimise exactly."""

import numpy as np

from ..model import Array, Observation
from ..operators.arrays import Shape
from ..operators.blur import Blur
from ..operators.canvas import lay_out, padded
from ..operators.derivatives import gradient_power
from ..operators.fourier import (
    fast_length,
    forward,
    inverse,
    near_origin,
    power,
    solve_diagonal,
    transfer,
)
from ..operators.kernels import extent
from ..solvers.completion import Imputation, complete_surround, smoothness

GAP = 16
"""Pixels of canvas beyond what the blur needs, so that opposite edges do not affect each other."""
_SURROUND_ROUNDS = 30  # passes over the four sides of a single frame, at most
# Conjugate gradient steps for pixels that lack weight. Frames fill each other's holes, so they
# share the first two.
_FIRST_STEPS, _LATER_STEPS, _OUTLIER_STEPS = 16, 2, 3
_TOLERANCE = 0.15  # of the noise
_START_SHARPNESS = 0.15  # of the Wiener regulariser for a Gaussian scene; the prior does the rest
_MIN_POWER = 3e-4  # frequencies of which the blur passes less are left to the prior
# The share of the filter's energy that may lie beyond its radius, and three lengths in pixels.
_TAIL_ENERGY, _USUAL_REACH, _MAX_REACH, _REACH_CANVAS = 1.5e-4, 36, 384, 512


class WeightedLeastSquares:
    """Σₖ Σₓ wₖ(x) · (hₖ ∗ u − gₖ)²(x) / σₖ², scaled so that the frames' 1 / σₖ² sum to 1.

    An FFT needs every pixel at full weight. So the surround, holes and outliers are imputed: they
    get the values under which the unweighted problem has the weighted one's solution.
    """

    def __init__(self, observation: Observation, kernels: Array) -> None:
        sigma, size = observation.noise.total, kernels.shape[-1]
        self.canvas = canvas = lay_out(observation.samples, observation.known, size + GAP)
        self.observation, self.kernels = observation, kernels
        self.noise = float(np.sum(sigma**-2.0) ** -0.5)
        """The standard deviation of the noise in the frames' weighted mean."""
        self._blur = blur = Blur(kernels, canvas.known)
        share = ((self.noise / sigma) ** 2).astype(np.float32)[:, None, None, None]
        self._power = blur.power[0] if len(sigma) == 1 else (share * blur.power).sum(0)
        # One frame's blur has zeros, at which an error in the surround rings far into the window.
        complete_surround(canvas, blur.power, sigma, _SURROUND_ROUNDS if len(sigma) == 1 else 1)
        self._backprojection = blur.backproject(canvas.observed, share)
        self._imputation, self._min_steps = None, 0
        outliers = observation.known & (observation.weights < 1)
        if canvas.has_holes or outliers.any():
            # The surround far from any hole stays, so that a tile with none treats it alike.
            free = padded(outliers, canvas.shape)
            free |= canvas.near_holes(size) if canvas.has_holes else False
            weights = padded(observation.weights, canvas.shape)
            self._imputation = Imputation(canvas, blur, share, free, weights)
            self._min_steps = _OUTLIER_STEPS * bool(outliers.any())

    def start(self) -> Array:
        """A Wiener estimate (c, y, x) on the canvas: sharp but noisy."""
        divisor = self._power + _start_regulariser(self.noise, self.canvas.shape)
        return self._scene(self._backprojection * (1 / divisor), divisor, _FIRST_STEPS)

    def minimise(self, penalty: Array | float, target: Array) -> Array:
        """The u with `(HᵀWH + penalty) u = HᵀWg + target`; `penalty` may be a spectrum."""
        divisor = self._power + penalty
        spectrum = solve_diagonal(target, self._backprojection, divisor)
        return self._scene(spectrum, divisor, _LATER_STEPS)

    def predict(self, scene: Array) -> Array:
        """(frame, c, y, x): the frames that a scene on the canvas would give."""
        return self.canvas.crop(self._blur.predict(forward(scene)))

    def _scene(self, spectrum: Array, divisor: Array, steps: int) -> Array:
        """The solution whose spectrum is given, after the imputed pixels have adapted to it."""
        steps = max(steps // len(self.canvas.known), steps // 4, self._min_steps)
        if steps and self._imputation:
            change = self._imputation.improve(spectrum, 1 / divisor, steps, _TOLERANCE * self.noise)
            self._backprojection += change * divisor
            spectrum = spectrum + change
        return inverse(spectrum, self.canvas.shape, overwrite=True)


def _start_regulariser(noise: float, shape: Shape) -> Array:
    """The regulariser of the initial Wiener estimate."""
    floor = np.float32(_MIN_POWER) * np.minimum(20 * gradient_power(*shape), 1)
    return np.asarray(_START_SHARPNESS * smoothness(noise, shape) + floor)


def reach_of(kernels: Array, noise: Array) -> int:
    """How many pixels an error spreads: the radius of the Wiener filter, the widest of any step.

    It is many times the PSF's extent if that nearly removes some frequencies in every frame.
    """
    side, total = fast_length(max(_REACH_CANVAS, 2 * kernels.shape[-1])), np.sum(noise**-2.0)
    passed = np.zeros((kernels.shape[1], side, side // 2 + 1), np.float32)
    for own, sigma in zip(kernels, noise, strict=True):
        passed += power(transfer(own, (side, side))) * np.float32(sigma**-2 / total)
    lost = 1 - passed / (passed + _start_regulariser(float(total**-0.5), (side, side)))
    energy = near_origin(lost.astype(np.complex64), (side, side), side - 1) ** 2
    # A long tail also means more error at the window's edge, so the reach grows faster than it.
    radius = extent(energy, lost=_TAIL_ENERGY) // 2
    return int(min(radius * max(1.4, radius / _USUAL_REACH), _MAX_REACH))
