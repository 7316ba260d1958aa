"""Whittle's likelihood: each frequency of a blurred Gaussian scene is an independent Gaussian.

Its variance is `scene · blur_power + noise`, all three being power spectra.
"""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from ..model import Array
from ..operators.arrays import Shape
from ..operators.compiled import compiled
from ..operators.fourier import frequencies

Scoring = Callable[[Array, Array, Array], tuple[Array, float]]
"""From the shares of scene and noise in each variance, and its relative excess in the data:
the steps of Fisher scoring for the logarithms of the scene and the noise."""


def fit_spectra(
    measured: Array,
    blur_power: Array,
    scene: Array,
    noise: Array,
    steps: Iterable[Scoring],
    floor: float = 0,
) -> tuple[Array, Array]:
    """Fit the scene's and the noise's power to the periodogram `measured`, by Fisher scoring."""
    for scoring in steps:
        variance = scene * blur_power + noise + floor
        excess = np.minimum(measured / variance - 1, 20)
        scene_step, noise_step = scoring(scene * blur_power / variance, noise / variance, excess)
        scene, noise = scene * np.exp(scene_step), noise * math.exp(noise_step)
    return scene, noise


def by_bins(bins: Array, weights: Array | float = 1) -> Scoring:
    """A step for a scene with a free level in each bin of frequencies, and known noise."""

    def scoring(share: Array, _: Array, excess: Array) -> tuple[Array, float]:
        score, information = (bin_means(weights * share * x, bins) for x in (excess, share))
        return np.clip(score / (information + 0.02), -1, 1), 0.0

    return scoring


def by_terms(terms: Array) -> Scoring:
    """A step for a log spectrum that sums `terms` (term, frequency), and the noise's level."""

    def scoring(share: Array, noise_share: Array, excess: Array) -> tuple[Array, float]:
        basis = np.vstack([share * terms, noise_share])
        step = np.linalg.solve(basis @ basis.T + np.eye(len(basis)), basis @ excess).clip(-1.5, 1.5)
        return step[:-1] @ terms, step[-1]

    return scoring


def bin_means(values: Array, bins: Array) -> Array:
    """Each value replaced by the mean of its bin."""
    means, flat = np.array(values, np.float32, order="C"), bins.ravel()
    _replace_by_means(means.ravel(), flat, *np.zeros((2, flat.max() + 1)))
    return means


@compiled
def _replace_by_means(values: Array, bins: Array, sums: Array, counts: Array) -> None:
    for at in range(len(bins)):
        sums[bins[at]] += values[at]
        counts[bins[at]] += 1
    for at in range(len(bins)):
        values[at] = sums[bins[at]] / counts[bins[at]]


@lru_cache(maxsize=4)
def rings_of(shape: Shape) -> Array:
    """For each frequency its bin by radius. The bins are narrow where a spectrum falls steeply."""
    return np.asarray(np.maximum(24 * np.sqrt(np.hypot(*frequencies(shape))), 3).astype(int))
