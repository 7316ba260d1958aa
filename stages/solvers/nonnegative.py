"""Least squares without negative values, by an augmented Lagrangian."""

import numpy as np

from ..operators.arrays import Array

_PENALTY = 0.3  # the papers' β, over the mean diagonal


def solve_nonnegative(matrix: Array, target: Array, start: Array, iterations: int) -> Array:
    """Approach the h ≥ 0 that minimises ½ hᵀ·matrix·h − targetᵀh, with one Cholesky factor.

    An ℓ1 term is a constant taken off `target`. `matrix` is overwritten.
    """
    from scipy import linalg

    penalty = _PENALTY * float(matrix.diagonal().mean())
    if penalty <= 0:
        return start
    matrix[np.diag_indices_from(matrix)] += penalty
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    positive, multiplier = start.astype(matrix.dtype), np.zeros(len(start), matrix.dtype)
    for _ in range(iterations):
        wanted = (target + penalty * (positive - multiplier)).astype(matrix.dtype)
        free = linalg.cho_solve(factor, wanted, check_finite=False) + multiplier
        positive, multiplier = np.maximum(free, 0), np.minimum(free, 0)
    return positive
