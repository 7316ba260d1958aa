"""The structure tensor, which shows where a picture has the edges that a blur estimate needs."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .arrays import Array
from .resampling import binned

BIN = 4
"""Edges are measured on bins of this side, which blur and noise disturb less."""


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
