"""Many small Hermitian Toeplitz systems at once, by Levinson's recursion."""

import numpy as np

from ..operators.arrays import Array
from ..operators.compiled import compiled
from ..operators.lanes import DOUBLE_LANES, conjugate, load, over_real, store

_LIFT = 1 + 1e-8  # keeps the smallest eigenvalues clear of the error in `target`


def solve_toeplitz(lags: Array, target: Array) -> Array:
    """Solve one system for each column of `target` (c, n, column).

    `lags` (1 or c, n, column) holds the matrices' first columns.
    """
    channels, size, columns = target.shape
    matrix, solution = np.zeros((2, size, channels, columns + -columns % DOUBLE_LANES), complex)
    matrix[..., :columns], solution[..., :columns] = lags.swapaxes(0, 1), target.swapaxes(0, 1)
    matrix[0, :, :columns], matrix[0, :, columns:] = lags[:, 0].real * _LIFT, 1
    room = np.ones((3, size * DOUBLE_LANES), complex)
    _levinson(matrix.ravel(), solution.ravel(), matrix[0].size, *room)
    return np.ascontiguousarray(solution[..., :columns].swapaxes(0, 1), np.complex64)


@compiled
def _levinson(
    lags: Array, target: Array, width: int, own_lags: Array, predictor: Array, solution: Array
) -> None:
    """Replace `target` by the solutions. Turn n solves the first n + 1 equations.

    The last three arrays are room for the systems that are solved together, and start as ones.
    """
    size, one = len(lags) // width, load(predictor, 0)
    for first in range(0, width, DOUBLE_LANES):
        error, zero = load(lags, first), one - one
        store(predictor, 0, one)
        store(solution, 0, over_real(load(target, first), error))
        for n in range(1, size):
            last, reflection, step = n * DOUBLE_LANES, zero, load(target, n * width + first)
            store(own_lags, last, load(lags, n * width + first))
            store(predictor, last, zero)
            store(solution, last, zero)
            for i in range(0, last, DOUBLE_LANES):
                lag = load(own_lags, last - i)
                reflection = reflection - load(predictor, i) * lag
                step = step - load(solution, i) * lag
            reflection = over_real(reflection, error)
            error = error * (one - reflection * conjugate(reflection))
            step = over_real(step, error)
            for i in range(0, last // 2 + 1, DOUBLE_LANES):
                low, high = load(predictor, i), load(predictor, last - i)
                low, high = low + conjugate(high) * reflection, high + conjugate(low) * reflection
                early, late = load(solution, i), load(solution, last - i)
                store(predictor, i, low)
                store(predictor, last - i, high)
                store(solution, i, early + conjugate(high) * step)
                store(solution, last - i, late + conjugate(low) * step)
        for n in range(size):
            store(target, n * width + first, load(solution, n * DOUBLE_LANES))
