"""The periodic forward differences D, and measures of a picture's edges."""

from functools import lru_cache, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .arrays import Array
from .fourier import frequencies
from .resampling import binned

BIN = 4
"""The structure tensor is measured on bins of this side, which blur and noise disturb less."""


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


def structure_tensor(grey: Array, known: ArrayLike) -> Array:
    """(3, y, x): the products dy², dy·dx and dx² in each bin; zero beside unknown pixels."""
    if min(grey.shape) < 3 * BIN:
        return np.zeros((3, 1, 1), np.float32)
    slopes = np.array(np.gradient(binned(grey, BIN)))
    slopes *= ndimage.minimum_filter(binned(known, BIN), 3) == 1
    dy, dx = slopes / np.sqrt(np.hypot(*slopes) + 1e-6)  # so that one bright edge does not decide
    return np.stack([dy * dy, dy * dx, dx * dx])


def smaller_eigenvalue(tensor: Array) -> Array:
    """The strength of the edges in their weakest direction."""
    a, b, c = tensor
    return np.asarray((a + c - np.hypot(a - c, 2 * b)) / 2)


def structure(tensor: Array) -> float:
    """The smaller eigenvalue of a whole picture's mean tensor."""
    return float(smaller_eigenvalue(tensor.mean((1, 2))))


def regularity(tensor: Array) -> tuple[float, float]:
    """From 0 to 1: how far the strong edges keep to one direction, and to two at right angles."""
    a, b, c = tensor
    doubled = (a - c) + 2j * b  # at twice each edge's angle
    strength = np.abs(doubled)
    total = np.square(strength).sum() + 1e-30
    return float(abs((doubled * strength).sum()) / total), float(abs((doubled**2).sum()) / total)
