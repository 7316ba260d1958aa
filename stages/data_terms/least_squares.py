"""The data term for Gaussian noise, in the form that any prior can use."""

import numpy as np

from ..model import Array, Window
from ..operators.blur import Blur
from ..operators.canvas import lay_out
from ..operators.fourier import inverse, solve_diagonal
from ..solvers.completion import complete_jointly, complete_surround, smoothness

_FIRST_STEPS, _LATER_STEPS = 16, 2  # for holes; shared among the frames, which fill each other's
_SHARP_START = 0.15  # of the penalty that suits a Gaussian scene: a sparse prior does the rest


class DataTerm:
    """The misfit Σₖ ‖hₖ ∗ u − gₖ‖² over a window's known pixels, weighted by each frame's noise."""

    def __init__(self, window: Window, kernels: Array) -> None:
        noise = window["noise"].values
        self.canvas = lay_out(window["value"].values, window["known"].values, kernels.shape[-1])
        self.origin = int(window["y"].values[0]), int(window["x"].values[0])
        """The picture's row and column at the canvas's corner."""
        self.colour: bool = window.attrs["colour"]
        self.noise = float(np.sum(noise**-2.0) ** -0.5)
        """The standard deviation of the noise in the frames' weighted mean."""
        self._share = ((self.noise / noise) ** 2).astype(np.float32)[:, None, None, None]
        self._blur = blur = Blur(kernels, self.canvas.known)
        self._power = blur.power[0] if len(noise) == 1 else (self._share * blur.power).sum(0)
        # One frame's blur has zeros, at which an error in the surround rings far into the window.
        complete_surround(self.canvas, blur.power, noise, rounds=2 if len(noise) == 1 else 1)
        self._backprojection = blur.backproject(self.canvas.observed, self._share)

    def start(self) -> Array:
        """A first picture (c, y, x) on the canvas: sharp but noisy."""
        divisor = self._power + _SHARP_START * smoothness(self.noise, self.canvas.shape)
        return self._picture(self._backprojection * (1 / divisor), divisor, _FIRST_STEPS)

    def minimise(self, penalty: Array | float, target: Array) -> Array:
        """The u with `(HᵀH + penalty) u = Hᵀg + target`; `penalty` may be a spectrum."""
        divisor = self._power + penalty
        spectrum = solve_diagonal(target, self._backprojection, divisor)
        return self._picture(spectrum, divisor, _LATER_STEPS)

    def solve(self, stiffness: Array | float, force: Array) -> Array:
        """`minimise`, under the names of version 1.0."""
        return self.minimise(stiffness, force)

    def _picture(self, spectrum: Array, divisor: Array, steps: int) -> Array:
        steps = max(steps // len(self._share), steps // 4)
        if steps and self.canvas.has_holes:
            before, gain = spectrum, 1 / divisor
            spectrum = complete_jointly(self.canvas, self._blur, self._share, gain, before, steps)
            self._backprojection += (spectrum - before) * divisor
        return inverse(spectrum, self.canvas.shape, overwrite=True)
