"""Convolution on a periodic canvas, over the last two axes.

A picture lies on a canvas that is larger by the PSF and has sides that the FFT is fast at. The
surround has no weight in any data term, so nothing wraps around and no border is invented.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from .compiled import compiled
from .ports import Array

Shape = tuple[int, ...]


def forward(pixels: Array) -> Array:
    return np.asarray(fft.rfft2(pixels))


def inverse(spectrum: Array, shape: Shape, overwrite: bool = False) -> Array:
    """The picture of a spectrum. With `overwrite` the spectrum is spoilt, which spares a copy."""
    return np.asarray(fft.irfft(fft.ifft(spectrum, axis=-2, overwrite_x=overwrite), shape[-1]))


def solve_diagonal(force: Array, evidence: Array, strength: Array) -> Array:
    """The spectrum (c, y, x) of `(forward(force) + evidence) / strength`, in single precision."""
    spectrum = forward(force.astype(np.float32, copy=False))
    strength = np.broadcast_to(strength, spectrum.shape)
    for planes in zip(spectrum, evidence, strength, strict=True):
        _add_and_divide(*(plane.ravel() for plane in planes))
    return spectrum


def fast_length(length: int) -> int:
    """The next multiple of 8 with no prime factor above 5."""
    return 8 * int(fft.next_fast_len(-(-length // 8), real=True))


def transfer(kernels: Array, shape: Shape) -> Array:
    """The spectra on a canvas of kernels whose origin is at `n // 2`."""
    rows, columns = (_wrapped(n, s) for n, s in zip(kernels.shape[-2:], shape[-2:], strict=True))
    # Only the kernel's own rows need the first of the two transforms.
    lines = np.zeros((*kernels.shape[:-1], shape[-1]), kernels.dtype)
    lines[..., columns] = kernels
    half = fft.rfft(lines)
    spectrum = np.zeros((*kernels.shape[:-2], shape[-2], half.shape[-1]), half.dtype)
    spectrum[..., rows, :] = half
    return np.asarray(fft.fft(spectrum, axis=-2, overwrite_x=True))


def near_origin(spectrum: Array, shape: Shape, size: int) -> Array:
    """The `size` × `size` pixels around the origin of a spectrum's picture; undoes `transfer`."""
    lines = fft.ifft(spectrum, axis=-2)[..., _wrapped(size, shape[-2]), :]
    return np.asarray(fft.irfft(lines, shape[-1])[..., _wrapped(size, shape[-1])])


def convolve(pixels: Array, kernels: Array) -> Array:
    """Periodic convolution; leading axes broadcast."""
    return inverse(forward(pixels) * transfer(kernels, pixels.shape), pixels.shape)


def power(spectrum: Array) -> Array:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


@lru_cache(maxsize=16)
def gradient_power(rows: int, columns: int) -> Array:
    """The spectrum of DᵀD, for the forward differences D along both axes."""
    along_y = 4 * np.sin(np.pi * fft.fftfreq(rows)) ** 2
    along_x = 4 * np.sin(np.pi * fft.rfftfreq(columns)) ** 2
    spectrum: Array = np.add.outer(along_y, along_x).astype(np.float32)
    spectrum.flags.writeable = False
    return spectrum


def gradient(pixels: Array) -> Array:
    """Periodic forward differences, along y and x, stacked on a new first axis."""
    return np.stack([np.roll(pixels, -1, axis) - pixels for axis in (-2, -1)])


def gradient_adjoint(field: Array) -> Array:
    return np.asarray(np.roll(field[0], 1, -2) - field[0] + np.roll(field[1], 1, -1) - field[1])


@compiled
def _add_and_divide(spectrum: Array, addend: Array, divisor: Array) -> None:
    for at in range(len(spectrum)):
        total, gain = spectrum[at] + addend[at], np.float32(1) / divisor[at]
        spectrum[at] = complex(total.real * gain, total.imag * gain)


def _wrapped(size: int, length: int) -> Array:
    return (np.arange(size) - size // 2) % length
