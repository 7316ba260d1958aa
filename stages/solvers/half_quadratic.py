"""Minimising a quadratic data term plus a prior that is given by its denoiser.

This is half-quadratic splitting (Geman and Yang 1995) with a plug-and-play prior (Venkatakrishnan,
Bouman and Wohlberg 2013). Each iteration solves (HᵀWH + β) u = HᵀWg + βv, then sets v = D(u). The
denoiser's threshold falls toward the noise, and the penalty β rises as its inverse square.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..operators.arrays import Array
from ..operators.compiled import compiled

_FIRST_THRESHOLD = 0.25  # only the strongest edges pass
_USUAL_NOISE = 0.008  # the level at which the next two were fitted; others follow by power laws
_LAST_THRESHOLD, _THRESHOLD_EXPONENT = 0.0205, 0.55
_COUPLINGS, _COUPLING_EXPONENT = (4, 1.8), -0.12  # β·(threshold / noise)², first and last
_MOMENTA = 0.6, 0.25  # first and last
_DELAY = 1.25  # the threshold falls slowly at first, while the edges take shape


class QuadraticTerm(Protocol):
    def start(self) -> Array:
        """A first estimate of the scene: sharp but noisy."""

    def minimise(self, penalty: float, target: Array) -> Array:
        """The u with (HᵀWH + penalty) u = HᵀWg + target."""


def half_quadratic(
    data: QuadraticTerm,
    denoise: Callable[[Array, float, int], Array],
    noise: float,
    iterations: int,
) -> Array:
    """The scene, from `denoise(scene, threshold, iteration)` and the noise's standard deviation."""
    last = _LAST_THRESHOLD * (noise / _USUAL_NOISE) ** _THRESHOLD_EXPONENT
    first = max(_FIRST_THRESHOLD, last)
    thresholds = (first * (last / first) ** (np.linspace(0, 1, iterations) ** _DELAY)).tolist()
    couplings = np.geomspace(*_COUPLINGS, iterations) * (noise / _USUAL_NOISE) ** _COUPLING_EXPONENT
    momenta = np.linspace(*_MOMENTA, iterations, dtype=np.float32)
    clean = denoise(data.start(), thresholds[0], 0)
    target = clean.copy()
    for iteration in range(1, iterations):
        penalty = float(couplings[iteration]) * (noise / thresholds[iteration]) ** 2
        _extrapolate(target.ravel(), clean.ravel(), momenta[iteration], np.float32(penalty))
        noisy = data.minimise(penalty, target)
        target, clean = clean, denoise(noisy, thresholds[iteration], iteration)
    return clean


@compiled
def _extrapolate(before: Array, now: Array, momentum: np.float32, factor: np.float32) -> None:
    """Replace `before` by `factor` times a point beyond `now` on the line through both."""
    for at in range(len(now)):
        before[at] = factor * (now[at] + momentum * (now[at] - before[at]))
