"""PSFs that are wrong in the ways that estimates are."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage, signal

from ...stages.operators.arrays import Array
from .blurs import turned


def wrong_trail(kernel: Array, severity: float, rng: Generator) -> Array:
    """A trail that is bent, uneven, thicker or thinner, and has lost faint parts or gained specks.

    A `severity` of 1 is a typical search's error; at 3 the estimate is barely of use.
    """
    kernel = np.pad(kernel, 3)
    reach = 1 + len(kernel) / 5
    places = np.indices(kernel.shape) + 0.25 * severity * _smooth_noise(
        (2, *kernel.shape), reach, rng
    )
    kernel = ndimage.map_coordinates(kernel, places).clip(0)
    kernel *= np.exp(0.15 * severity * _smooth_noise(kernel.shape, rng.uniform(0.7, reach), rng))
    if rng.random() < 0.6:
        kernel = ndimage.gaussian_filter(kernel, rng.uniform(0, 0.55) * severity**0.5)
    else:
        kernel **= 1 + rng.uniform(0, 0.25) * severity
    kernel = np.maximum(kernel - rng.uniform(0, 0.03) * min(severity, 4) * kernel.max(), 0)
    kernel /= kernel.sum()
    if rng.random() < 0.5:
        near = ndimage.gaussian_filter(kernel, rng.uniform(1, reach))
        specks = near * np.maximum(_smooth_noise(kernel.shape, 0.7, rng) - 0.5, 0)
        kernel += rng.uniform(0, 0.06) * severity * specks / (specks.sum() + 1e-12)
    return np.asarray(kernel / kernel.sum())


def wrong_defocus(kernel: Array, severity: float, rng: Generator) -> Array:
    """A spot of the wrong width and profile, as a fit of a few parameters leaves it."""
    kernel = turned(np.pad(kernel, 3), np.exp(rng.normal(0, 0.05 * severity)))
    kernel = ndimage.gaussian_filter(kernel, rng.uniform(0, 0.5) * severity**0.5)
    kernel **= np.exp(rng.normal(0, 0.15 * severity))
    return np.asarray(kernel / kernel.sum())


def registered(estimate: Array, kernel: Array) -> Array:
    """The estimate, moved so that its restoration lies where the true kernel's does."""
    match = signal.fftconvolve(np.pad(estimate, 4), kernel[::-1, ::-1], "same")
    match = ndimage.gaussian_filter(match, 1)
    y, x = np.add(np.unravel_index(match[1:-1, 1:-1].argmax(), np.subtract(match.shape, 2)), 1)
    before, peak, after = np.transpose([match[y - 1 : y + 2, x], match[y, x - 1 : x + 2]])
    fraction = (after - before) / (2 * np.maximum(2 * peak - before - after, 1e-12))
    shift = len(match) // 2 - np.array([y, x]) - fraction.clip(-0.5, 0.5)
    moved = ndimage.shift(np.pad(estimate, int(np.abs(shift).max()) + 1), shift)
    moved[moved < 1e-3 * moved.max()] = 0
    return np.asarray(moved / moved.sum())


def _smooth_noise(shape: tuple[int, ...], width: float, rng: Generator) -> Array:
    noise = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap", axes=(-2, -1))
    return np.asarray(noise / np.sqrt(np.mean(noise**2)))
