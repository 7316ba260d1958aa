"""Minimising a sum of smooth terms over u ≥ 0, by scaled gradient steps with momentum."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ..operators.arrays import Array
from ..operators.compiled import compiled


class Term(Protocol):
    def add_to(self, point: Array, slope: Array, curvature: Array) -> None:
        """Add the gradient at `point`, and `point` times a diagonal bound on the Hessian."""


_LEAST_RATIO = np.float32(0.1)  # a pixel that reached zero could never grow again
_TINY = np.float32(1e-9)


def scaled_gradient(terms: Sequence[Term], start: Array, iterations: int) -> Array:
    """For Poisson noise alone, and without the momentum, this is Richardson and Lucy's method.

    No step depends on a sum over the picture, so tiles agree with each other.
    """
    point, ahead = start.copy(), start.copy()
    slope, curvature = np.zeros_like(start), np.zeros_like(start)
    for iteration in range(iterations):
        for term in terms:
            term.add_to(ahead, slope, curvature)
        momentum = np.float32(iteration / (iteration + 3))
        _step(point.ravel(), ahead.ravel(), slope.ravel(), curvature.ravel(), momentum)
    return point


@compiled
def _step(point: Array, ahead: Array, slope: Array, curvature: Array, momentum: np.float32) -> None:
    one = np.float32(1)
    for at in range(len(point)):
        ratio = max(one - slope[at] / (curvature[at] + _TINY), _LEAST_RATIO)
        new = max(ahead[at] * ratio, _TINY)
        move = new - point[at]
        # Falling pixels go on by a ratio, which keeps them positive.
        ahead[at] = new + momentum * (move if move > 0 else move * new / point[at])
        point[at], slope[at], curvature[at] = new, 0, 0
