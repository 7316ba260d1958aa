"""The blur of one scene into several frames, with an unknown boundary, for any number of axes."""

from functools import cached_property

import numpy as np

from .arrays import Array
from .fourier import forward, inverse, power, transfer


class Blur:
    """The operator MH, from a scene (c, ...) on a periodic canvas to frames (frame, c, ...).

    H convolves with kernels (frame, c, ...), and M keeps the pixels that are `known` (frame, ...).
    The canvas's surround is not known, so nothing wraps around and no border is invented.
    """

    def __init__(self, kernels: Array, known: Array) -> None:
        self.shape, self.known = known.shape[1:], known[:, None]
        self.transfer = transfer(kernels.astype(np.float32, copy=False), self.shape)

    def __call__(self, scene: Array) -> Array:
        return np.asarray(self.predict(self.spectrum(scene)) * self.known)

    def adjoint(self, frames: Array) -> Array:
        return inverse(self.backproject(frames * self.known), self.shape, overwrite=True)

    def spectrum(self, pixels: Array) -> Array:
        return forward(pixels, len(self.shape))

    def predict(self, spectrum: Array) -> Array:
        """Hu on the whole canvas, from the spectrum of u."""
        return inverse(self.transfer * spectrum, self.shape, overwrite=True)

    def backproject(self, frames: Array, weights: Array | None = None) -> Array:
        """The spectrum of HᵀW·frames over the whole canvas, for a weight on each frame."""
        spectra = self.spectrum(frames)
        spectra *= self._conjugate if weights is None else self._conjugate * weights
        return np.asarray(spectra[0] if len(spectra) == 1 else spectra.sum(0))

    @cached_property
    def power(self) -> Array:
        """The spectrum of HᵀH for each frame."""
        return power(self.transfer)

    @cached_property
    def _conjugate(self) -> Array:
        return self.transfer.conj()
