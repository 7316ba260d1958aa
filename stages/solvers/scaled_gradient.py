"""Minimising a sum of smooth terms over u ≥ 0, by scaled gradient steps with momentum.

Each step divides the gradient by a diagonal bound on the Hessian (De Pierro 1995). For Poisson
noise alone, and without the momentum, this is Richardson and Lucy's method. No step depends on a
sum over the picture, so tiles agree with each other.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..operators.arrays import Array
from ..operators.compiled import compiled

_MIN_RATIO = 0.1  # momentum could take a pixel to zero, from where it would never grow again
_TINY = np.float32(1e-9)


class SmoothTerm(Protocol):
    def add_gradient(self, scene: Array, gradient: Array, curvature: Array, iteration: int) -> None:
        """Add the gradient at `scene`, and `scene` times a diagonal bound on the Hessian."""


def scaled_gradient(
    terms: Sequence[SmoothTerm],
    start: Array,
    iterations: int,
    accelerated: bool = True,
    callback: Callable[[int, Array], None] | None = None,
) -> Array:
    """The scene after `iterations` steps; `callback(iteration, scene)` sees each on the way."""
    scene, ahead = start.copy(), start.copy()
    gradient, curvature = np.zeros_like(start), np.zeros_like(start)
    flat = scene.ravel(), ahead.ravel(), gradient.ravel(), curvature.ravel()
    for iteration in range(iterations):
        for term in terms:
            term.add_gradient(ahead, gradient, curvature, iteration)
        momentum, min_ratio = (iteration / (iteration + 3), _MIN_RATIO) if accelerated else (0, 0)
        _step(*flat, np.float32(momentum), np.float32(min_ratio))
        if callback:
            callback(iteration, scene)
    return scene


@compiled
def _step(
    scene: Array,
    ahead: Array,
    gradient: Array,
    curvature: Array,
    momentum: np.float32,
    min_ratio: np.float32,
) -> None:
    """Step from `ahead`, extrapolate to the next such point, and clear the two sums."""
    one = np.float32(1)
    for at in range(len(scene)):
        ratio = max(one - gradient[at] / (curvature[at] + _TINY), min_ratio)
        new = max(ahead[at] * ratio, _TINY)
        move = new - scene[at]
        # Falling pixels are extrapolated by a ratio, which keeps them positive.
        ahead[at] = new + momentum * (move if move > 0 else move * new / scene[at])
        scene[at], gradient[at], curvature[at] = new, 0, 0
