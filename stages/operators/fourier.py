"""Real Fourier transforms on a periodic canvas, over as many trailing axes as its shape has."""

from functools import lru_cache

import numpy as np
from scipy.fft import fftfreq, next_fast_len, rfftfreq

from .arrays import Array, Shape
from .vector_fft import add_and_divide, fft, irfft, rfft


def forward(pixels: Array, ndim: int = 2) -> Array:
    """The real FFT over the last `ndim` axes."""
    spectrum = rfft(pixels)
    for axis in range(-ndim, -1):
        spectrum = fft(spectrum, axis, overwrite=True)
    return spectrum


def inverse(spectrum: Array, shape: Shape, overwrite: bool = False) -> Array:
    """The picture of a spectrum. With `overwrite` the spectrum is destroyed, to save a copy."""
    for axis in range(-len(shape), -1):
        spectrum, overwrite = fft(spectrum, axis, inverse=True, overwrite=overwrite), True
    return irfft(spectrum, shape[-1])


def solve_diagonal(pixels: Array, spectrum: Array, divisor: Array) -> Array:
    """`(forward(pixels) + spectrum) / divisor` for pixels (c, ...), in single precision.

    The divisor has the spectrum's shape, or that of one channel.
    """
    total = forward(pixels.astype(np.float32, copy=False), pixels.ndim - 1)
    add_and_divide(total.ravel(), spectrum.ravel(), divisor.ravel())
    return total


def fast_length(length: int) -> int:
    """The next multiple of 8 with no prime factor above 5."""
    return 8 * int(next_fast_len(-(-length // 8), real=True))


def transfer(kernels: Array, shape: Shape) -> Array:
    """The spectra on a canvas of kernels whose origin is at `n // 2`."""
    # Padding one axis at a time spares the transforms of lines that hold only zeros.
    for axis in range(-1, -len(shape) - 1, -1):
        sides = list(kernels.shape)
        size, sides[axis] = sides[axis], shape[axis]
        padded = np.zeros(sides, kernels.dtype)
        padded.swapaxes(0, axis)[_wrapped(size, shape[axis])] = kernels.swapaxes(0, axis)
        kernels = rfft(padded) if axis == -1 else fft(padded, axis, overwrite=True)
    return kernels


def near_origin(spectrum: Array, shape: Shape, size: int) -> Array:
    """The `size` pixels a side around the origin of a spectrum's picture; undoes `transfer`."""
    for axis in range(-len(shape), -1):
        spectrum = fft(spectrum, axis, inverse=True).take(_wrapped(size, shape[axis]), axis)
    return irfft(spectrum, shape[-1])[..., _wrapped(size, shape[-1])]


def convolve(pixels: Array, kernels: Array) -> Array:
    """Periodic convolution over the last two axes; the others broadcast."""
    shape = pixels.shape[-2:]
    return inverse(forward(pixels) * transfer(kernels, shape), shape)


def power(spectrum: Array) -> Array:
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def frequencies(shape: Shape) -> tuple[Array, ...]:
    """Cycles per pixel along each axis of a spectrum, as arrays that broadcast."""
    return np.ix_(*map(fftfreq, shape[:-1]), rfftfreq(shape[-1]))


@lru_cache(maxsize=8)
def sectors_of(shape: Shape, count: int) -> Array:
    """For each frequency of a picture, which of `count` directions it is nearest to."""
    return np.asarray(np.round(np.arctan2(*frequencies(shape)) / np.pi * count) % count, int)


@lru_cache(maxsize=256)
def _wrapped(size: int, length: int) -> Array:
    return (np.arange(size) - size // 2) % length
