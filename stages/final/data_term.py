"""What the frames say about the sharp picture, in the form that any prior can use."""

import numpy as np

from ..canvas import lay_out
from ..completion import complete_jointly, complete_surround, smoothness
from ..fourier import forward, inverse, power, solve_diagonal, transfer
from ..ports import Array, Window

_FIRST_STEPS, _LATER_STEPS = 16, 2  # for holes; shared among the frames, which fill each other's
_SHARP_START = 0.15  # of the stiffness that suits a Gaussian scene: a sparse prior does the rest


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
        self._blur = transfer(kernels, self.canvas.shape)
        passed = power(self._blur)
        self._strength = passed[0] if len(noise) == 1 else (self._share * passed).sum(0)
        # One frame's blur has zeros, at which an error in the surround rings far into the window.
        complete_surround(self.canvas, passed, noise, rounds=2 if len(noise) == 1 else 1)
        self._evidence = self._gather()

    def start(self) -> Array:
        """A first picture (c, y, x) on the canvas: sharp but noisy."""
        stiffness = _SHARP_START * smoothness(self.noise, self.canvas.shape)
        strength = self._strength + stiffness
        return self._picture(self._evidence * (1 / strength), strength, _FIRST_STEPS)

    def solve(self, stiffness: Array | float, force: Array) -> Array:
        """The u with `(HᵀH + stiffness) u = Hᵀg + force`; `stiffness` may be a spectrum."""
        strength = self._strength + stiffness
        spectrum = solve_diagonal(force, self._evidence, strength)
        return self._picture(spectrum, strength, _LATER_STEPS)

    def _picture(self, spectrum: Array, strength: Array, steps: int) -> Array:
        steps = max(steps // len(self._share), steps // 4)
        if steps and self.canvas.has_holes:
            before, gain = spectrum, 1 / strength
            spectrum = complete_jointly(self.canvas, self._blur, self._share, gain, before, steps)
            self._evidence += (spectrum - before) * strength
        return inverse(spectrum, self.canvas.shape, overwrite=True)

    def _gather(self) -> Array:
        spectra = forward(self.canvas.observed)
        spectra *= self._blur.conj() * self._share
        return np.asarray(spectra[0] if len(spectra) == 1 else spectra.sum(0))
