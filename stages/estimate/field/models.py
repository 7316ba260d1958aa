"""Fields of PSFs with few degrees of freedom: each PSF mixes the same few kernels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, ndimage

from ...model import Array
from ...model.psfs import bilinear_shares
from ...operators.fourier import near_origin, transfer
from ...operators.kernels import normalised
from ...solvers.descent import descend

_ANGLE_STEP = 1.5  # pixels that neighbouring angles lie apart, at the farthest patch
_MAX_ANGLES = 25
_SMOOTH_NODES = 5
_FLOOR = 0.06  # values below this fraction of the peak are pruned


@dataclass(frozen=True)
class FieldModel:
    parts: Array
    """(frame, part, dy, dx): the kernels that are mixed. None has a negative value."""
    mixing: Callable[[Array], Array]
    """For places (place, 2): the spectra (ky, kx, place, part) that multiply the parts'."""
    is_shake: bool
    """Whether the parts are slices of the camera's path, one for each roll, rather than PSFs."""

    def kernels(self, places: Array) -> Array:
        """(place, frame, dy, dx). Fractional shifts leave small negative values."""
        size = self.parts.shape[-1]
        spectra = self.mixing(places) @ self._spectra(self.parts)
        return near_origin(spectra.transpose(2, 3, 0, 1), canvas_for(size), size)

    def fitted(self, places: Array, hessian: Array, target: Array) -> Self:
        """Approach the parts that minimise Σ ½ hessian |H|² − Re(conj(target) H) over the places.

        `hessian` is (place, ky, kx) and `target` (place, frame, ky, kx), both on `canvas_for`.
        """
        size = self.parts.shape[-1]
        mixing = self.mixing(places)
        adjoint = mixing.conj().swapaxes(2, 3)
        gram = (adjoint * hessian.transpose(1, 2, 0)[:, :, None].astype(np.float32)) @ mixing

        def pixels(spectra: Array) -> Array:
            return near_origin(spectra.transpose(3, 2, 0, 1), canvas_for(size), size)

        target = pixels(adjoint @ target.transpose(2, 3, 0, 1).astype(np.complex64))
        parts = descend(lambda x: pixels(gram @ self._spectra(x)), target, self.parts, steps=25)
        return replace(self, parts=parts)

    def roll(self) -> float:
        """The standard deviation of the shift that roll causes at the farthest place, in pixels."""
        exposure = self.parts.sum((2, 3)) / (self.parts.sum((1, 2, 3))[:, None] + 1e-12)
        shifts = np.linspace(-0.5, 0.5, exposure.shape[1]) * (self.parts.shape[-1] - 1)
        return float(np.sqrt(np.abs(exposure @ shifts**2 - (exposure @ shifts) ** 2).max()))

    def pruned(self, places: Array) -> Self:
        """Without faint, scattered values, and scaled so that the kernels at `places` sum to 1."""
        axes = (1, 2, 3) if self.is_shake else (2, 3)
        near = ndimage.gaussian_filter(self.parts, 0.8, axes=axes)
        parts = np.where(near > _FLOOR * near.max(axes, keepdims=True), self.parts, 0)
        if not self.is_shake:
            return replace(self, parts=normalised(parts))
        mass = replace(self, parts=parts).kernels(places).sum((2, 3)).mean(0)
        return replace(self, parts=parts / np.maximum(mass, 1e-9)[:, None, None, None])

    @staticmethod
    def _spectra(parts: Array) -> Array:
        return transfer(parts, canvas_for(parts.shape[-1])).transpose(2, 3, 1, 0)


def canvas_for(size: int) -> tuple[int, int]:
    """An FFT shape on which a kernel can be shifted by half its size without wrapping round."""
    side = int(fft.next_fast_len(3 * size // 2, real=True))
    return side, side


def shake_model(places: Array, frames: int, size: int) -> FieldModel:
    """Camera shake: a part holds the time spent at each shift, for one angle of roll.

    Roll, a rotation about the optical axis, shifts each place at right angles to its radius.
    """
    centre = (places.min(0) + places.max(0)) / 2
    radius = max(float(np.linalg.norm(places - centre, axis=1).max()), 1)
    count = min(2 * int(size / 2 / _ANGLE_STEP) + 1, _MAX_ANGLES)
    angles = np.linspace(-0.5, 0.5, count) * (size - 1) / radius
    rows, columns = canvas_for(size)

    def mixing(at: Array) -> Array:
        y, x = (at - centre).T
        down = np.multiply.outer(fft.fftfreq(rows), np.outer(-x, angles))
        across = np.multiply.outer(fft.rfftfreq(columns), np.outer(y, angles))
        down, across = (
            np.exp(-2j * np.pi * phase).astype(np.complex64) for phase in (down, across)
        )
        return np.asarray(down[:, None] * across)

    return FieldModel(np.zeros((frames, count, size, size), np.float32), mixing, is_shake=True)


def smooth_model(places: Array, counts: tuple[int, int], typical: Array) -> FieldModel:
    """Any slow change, such as a lens's: the parts are the PSFs at the nodes of a coarse grid.

    `counts` says how many patches lie along each side. Every node starts with the `typical`
    kernels (frame, dy, dx).
    """
    rows, columns = (
        line.min() + np.linspace(0, max(np.ptp(line), 1), min(count // 2 + 1, _SMOOTH_NODES))
        for line, count in zip(places.T, counts, strict=True)
    )

    def mixing(at: Array) -> Array:
        return bilinear_shares(at, rows, columns).astype(np.complex64)[None, None]

    parts = normalised(typical)[:, None].repeat(len(rows) * len(columns), axis=1)
    return FieldModel(parts, mixing, is_shake=False)
