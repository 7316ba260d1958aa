"""What the frames say about the sharp picture, in the form that any prior can use."""

import numpy as np

from ..canvas import lay_out
from ..completion import complete_jointly, complete_surround, smoothness
from ..fourier import forward, inverse, power, transfer
from ..ports import Array, Window

_FIRST_STEPS, _LATER_STEPS = 12, 3
_SHARP_START = 0.1  # of the stiffness that suits a Gaussian scene: a sparse prior does the rest


class DataTerm:
    """The misfit Σₖ ‖hₖ ∗ u − gₖ‖² over a window's known pixels, weighted by each frame's noise.

    A clipped pixel only says that the light was at least that bright.
    """

    def __init__(self, window: Window, kernels: Array) -> None:
        value, noise = window["value"].values, window["noise"].values
        self.canvas = lay_out(value, window["known"].values, kernels.shape[-1])
        self.origin = int(window["y"].values[0]), int(window["x"].values[0])
        self.colour: bool = window.attrs["colour"]
        self.black: float = window.attrs["black"]
        self.noise = float(np.sum(noise**-2.0) ** -0.5)
        """The standard deviation of the noise in the frames' weighted mean."""
        self._share = ((self.noise / noise) ** 2).astype(np.float32)[:, None, None, None]
        self._blur = transfer(kernels, self.canvas.shape)
        self._strength = (self._share * power(self._blur)).sum(0)
        self._ceiling = window["ceiling"].values[..., None, None]
        self._clipped = self._find_clipped(value)
        self._holes = self._find_holes()
        complete_surround(self.canvas, self._blur, noise)
        self._evidence = self._gather()

    def start(self) -> Array:
        """A first picture (c, y, x) on the canvas: sharp but noisy."""
        stiffness = _SHARP_START * smoothness(self.noise, self.canvas.shape)
        return self._solve(stiffness, None, _FIRST_STEPS)

    def solve(self, stiffness: Array | float, force: Array) -> Array:
        """The u with `(HᵀH + stiffness) u = Hᵀg + force`; `stiffness` may be a spectrum."""
        return self._solve(stiffness, force, _LATER_STEPS)

    def _solve(self, stiffness: Array | float, force: Array | None, steps: int) -> Array:
        gain = 1 / (self._strength + stiffness)
        spectrum = self._evidence.copy() if force is None else forward(force)
        if force is not None:
            spectrum += self._evidence
        spectrum *= gain
        if self._holes or self._clipped is not None:
            spectrum = self._complete(spectrum, gain, steps)
        return inverse(spectrum, self.canvas.shape)

    def _complete(self, spectrum: Array, gain: Array, steps: int) -> Array:
        observed, unknown = self.canvas.observed, ~self.canvas.known[:, None]
        for _ in range(1):
            free = unknown
            if self._clipped is not None:
                predicted = inverse(self._blur * spectrum, observed.shape)
                free = unknown | self._clipped & ((predicted > observed) | (observed > self._floor))
            complete_jointly(observed, free, self._blur, self._share, gain, spectrum, steps)
            if self._clipped is not None:
                np.maximum(observed, self._floor, out=observed, where=self._clipped)
            before, self._evidence = self._evidence, self._gather()
            spectrum = spectrum + gain * (self._evidence - before)
        return spectrum

    def _gather(self) -> Array:
        spectra = forward(self.canvas.observed)
        spectra *= self._blur.conj() * self._share
        return np.asarray(spectra[0] if len(spectra) == 1 else spectra.sum(0))

    def _find_clipped(self, value: Array) -> Array | None:
        if (value.max((2, 3), keepdims=True) < self._ceiling).all():
            return None
        self._floor = self.canvas.observed.copy()
        return np.asarray((self.canvas.observed >= self._ceiling) & self.canvas.known[:, None])

    def _find_holes(self) -> bool:
        """Whether any frame lacks more than whole rows and columns along its edges."""
        for known in self.canvas.known:
            rows, columns = (np.flatnonzero(known.any(axis)) for axis in (1, 0))
            if not len(rows) or not known[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].all():
                return True
        return False
