"""Least squares without negative values, where only products with the matrix are cheap."""

from collections.abc import Callable

import numpy as np

from ..operators.arrays import Array

_POWER_STEPS = 6
_SAFETY = 1.4  # the power method falls short of the largest eigenvalue


def descend(apply: Callable[[Array], Array], target: Array, start: Array, steps: int) -> Array:
    """Approach the x ≥ 0 that minimises ½ xᵀAx − targetᵀx, by FISTA with restarts.

    Entries along the first axis are separate problems.
    """
    axes = tuple(range(1, start.ndim))
    probe = np.random.default_rng(0).standard_normal(start.shape, np.float32)
    for _ in range(_POWER_STEPS):
        probe = apply(probe)
        largest = np.sqrt(np.square(probe, dtype=float).sum(axes, keepdims=True)) + 1e-30
        probe = (probe / largest).astype(np.float32)
    rate = (1 / (_SAFETY * largest)).astype(np.float32)
    point = ahead = start
    run = 0
    for _ in range(steps):
        new = np.maximum(ahead - rate * (apply(ahead) - target), 0)
        move = new - point
        run = 0 if np.vdot(ahead - new, move) > 0 else run + 1
        point, ahead = new, new + run / (run + 3) * move
    return point
