"""Kernels (dy, dx) of a few parameters, all lengths in pixels."""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from .arrays import Array
from .kernels import normalised, odd

_WAVENUMBERS = (0.9, 1, 1.1)  # a band of wavelengths, which fills the spectrum's zeros a little


def gaussian(sigma: float, stretch: complex = 0) -> Array:
    """An elliptical Gaussian.

    The modulus of `stretch` is the log axis ratio; its argument is twice the long axis's angle.
    """
    places = _complex_grid(odd(7 * sigma * np.exp(abs(stretch) / 2)))
    along = places * np.exp(-0.5j * np.angle(stretch))
    squares = along.real**2 * np.exp(-abs(stretch)) + along.imag**2 * np.exp(abs(stretch))
    return normalised(np.exp(-squares / (2 * sigma**2)))


def disc(radius: float, softness: float, rim: float = 0) -> Array:
    """Geometric defocus behind a soft lens. A positive `rim` moves light outward, into a ring."""
    distance = np.abs(_complex_grid(odd(2 * radius + 6 * softness + 2)))
    profile = np.exp(rim * np.minimum(distance / radius, 1) ** 2)
    return _softened(np.clip(radius + 0.5 - distance, 0, 1) * profile, softness)


def line(path: complex, softness: float) -> Array:
    """Linear motion blur at constant speed, along `path` = x + iy."""
    samples = np.linspace(-0.5, 0.5, int(3 * abs(path)) + 8) * path
    size = odd(abs(path) + 6 * softness + 3)
    offsets = np.arange(size)[:, None] - size // 2
    down, across = (np.maximum(1 - np.abs(offsets - at), 0) for at in (samples.imag, samples.real))
    return _softened(down @ across.T, softness)


def wave_optics(
    radius: float, cutoff: float, spherical: float = 0, astigmatism: complex = 0
) -> Array:
    """The defocused PSF of a round pupil whose `cutoff` frequency is in cycles per pixel.

    `radius` is that of the disc which rays would give. The aberrations are in waves at the pupil's
    edge, and `astigmatism` points at twice its angle.
    """
    size = odd(2.6 * radius + (3 + 10 * abs(spherical) + 8 * abs(astigmatism)) / cutoff + 2)
    side = int(fft.next_fast_len(max(size + 8, 48)))
    spot, near = np.zeros((side, side)), np.arange(size) - size // 2
    for wavenumber in _WAVENUMBERS:
        pupil = np.roll(_complex_grid(side), (-(side // 2),) * 2, (0, 1)) / (
            side * wavenumber * cutoff / 2
        )
        square = np.abs(pupil) ** 2
        waves = radius * cutoff / 4 * square + spherical * square * (square - 1)
        waves += (np.conj(astigmatism) * pupil**2).real
        opening = np.clip((1 - np.abs(pupil)) * side * wavenumber * cutoff / 2 + 0.5, 0, 1)
        field = opening * np.exp((2j * np.pi * wavenumber * waves).astype(np.complex64))
        spot += np.abs(fft.fft2(field)) ** 2 / np.square(opening).sum()
    fade = np.clip((size / 2 - np.abs(_complex_grid(size))) / 3, 0, 1)
    return normalised(spot[np.ix_(near, near)] * fade)


@lru_cache(maxsize=32)
def _complex_grid(size: int) -> Array:
    """(dy, dx): x + iy, from the origin."""
    offsets = np.arange(size) - size // 2
    return np.asarray(offsets + 1j * offsets[:, None], np.complex64)


def _softened(kernel: Array, softness: float) -> Array:
    return normalised(ndimage.gaussian_filter(kernel, softness, mode="constant"))
