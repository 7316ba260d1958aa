"""The periodic forward differences D."""

from functools import lru_cache, reduce

import numpy as np

from .arrays import Array
from .fourier import frequencies


def gradient(pixels: Array, ndim: int = 2) -> Array:
    """D along each of the last `ndim` axes, stacked on a new first axis."""
    return np.stack([np.roll(pixels, -1, axis) - pixels for axis in range(-ndim, 0)])


def gradient_adjoint(field: Array) -> Array:
    parts = enumerate(field, -len(field))
    return np.asarray(reduce(np.add, (np.roll(part, 1, axis) - part for axis, part in parts)))


@lru_cache(maxsize=16)
def gradient_power(*shape: int) -> Array:
    """The spectrum of DᵀD."""
    spectrum = np.asarray(sum(4 * np.sin(np.pi * f) ** 2 for f in frequencies(shape)), np.float32)
    spectrum.flags.writeable = False
    return spectrum


def edge_strength(frames: Array, known: Array) -> float:
    """The typical squared gradient at the strong edges of frames (frame, c, y, x)."""
    squares = np.square(gradient(frames)).sum(0) * known_gradient(known)[:, None]
    return float(np.sum(squares**2) / (np.sum(squares) + 1e-12))


def known_gradient(known: Array) -> Array:
    """Where both differences read only `known` pixels (..., y, x)."""
    return np.asarray(known & np.roll(known, -1, -2) & np.roll(known, -1, -1))
