"""Camera shake as a model of a field: the time spent at each turn and shift of the picture."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..blind.descent import descend
from ..fourier import near_origin, transfer
from ..ports import Array

_STEP = 1.5  # pixels that neighbouring angles lie apart, at the farthest patch
_MOST_ANGLES = 25


@dataclass(frozen=True)
class Shake:
    """For each frame and angle, a kernel of shifts. A turn moves a point across its radius."""

    poses: Array
    """(frame, angle, dy, dx)"""
    angles: Array
    centre: Array

    def kernels(self, places: Array) -> Array:
        """(place, frame, dy, dx). Fractional shifts leave small negative values."""
        size = self.poses.shape[-1]
        shape = _canvas(size)
        ramps = _ramps(places - self.centre, self.angles, shape)
        spectra = ramps @ transfer(self.poses, shape).transpose(2, 3, 1, 0)
        return near_origin(spectra.transpose(2, 3, 0, 1), shape, size)


def fit_shake(kernels: Array, places: Array, weights: Array, start: Shake | None = None) -> Shake:
    """The shake, with no negative time, that best gives kernels (place, frame, dy, dx)."""
    size, shape = kernels.shape[-1], _canvas(kernels.shape[-1])
    if start is None:
        centre = (places.min(0) + places.max(0)) / 2
        radius = max(float(np.linalg.norm(places - centre, axis=1).max()), 1)
        count = min(2 * int(size / 2 / _STEP) + 1, _MOST_ANGLES)
        angles = np.linspace(-0.5, 0.5, count) * (size - 1) / radius
        start = Shake(np.zeros((kernels.shape[1], count, size, size), np.float32), angles, centre)
    ramps = _ramps(places - start.centre, start.angles, shape)
    back = (ramps.conj() * (weights / weights.sum()).astype(np.float32)[:, None]).swapaxes(2, 3)
    gram = back @ ramps

    def through(matrices: Array, spectra: Array) -> Array:
        return near_origin((matrices @ spectra).transpose(3, 2, 0, 1), shape, size)

    target = through(back, transfer(kernels, shape).transpose(2, 3, 0, 1))

    def apply(poses: Array) -> Array:
        return through(gram, transfer(poses, shape).transpose(2, 3, 1, 0))

    return Shake(descend(apply, target, start.poses, steps=50), start.angles, start.centre)


def _canvas(size: int) -> tuple[int, int]:
    """Room for a kernel that is moved by half its size, so that nothing wraps into view."""
    side = int(fft.next_fast_len(3 * size // 2, real=True))
    return side, side


def _ramps(radii: Array, angles: Array, shape: tuple[int, int]) -> Array:
    """(ky, kx, place, angle): the spectra of the shifts that each turn makes at each place."""
    down = np.multiply.outer(fft.fftfreq(shape[0]), np.outer(-radii[:, 1], angles))
    across = np.multiply.outer(fft.rfftfreq(shape[1]), np.outer(radii[:, 0], angles))
    down, across = (np.exp(-2j * np.pi * phase).astype(np.complex64) for phase in (down, across))
    return np.asarray(down[:, None] * across)
