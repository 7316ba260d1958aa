"""Many small Hermitian Toeplitz systems at once, by Levinson's recursion."""

import numpy as np

from ..operators.arrays import Array
from ..operators.compiled import compiled

_LIFT = 1 + 1e-8  # keeps the smallest eigenvalues clear of the error in `target`


def solve_toeplitz(lags: Array, target: Array) -> Array:
    """Solve one system for each column of `target`; `lags` holds the matrices' first columns."""
    lags = lags.astype(complex, order="C")
    lags[0] = lags[0].real * _LIFT
    solution = np.zeros_like(lags)
    _levinson(lags, target.astype(complex, order="C"), solution)
    return solution.astype(np.complex64)


@compiled
def _levinson(lags: Array, target: Array, solution: Array) -> None:
    size, count = lags.shape
    predictor, spare = np.zeros_like(lags), np.zeros_like(lags)
    error, reflection, rest = np.empty(count), np.empty_like(lags[0]), np.empty_like(lags[0])
    for k in range(count):
        predictor[0, k], error[k] = 1, lags[0, k].real
        solution[0, k] = target[0, k] * (1 / error[k])
    for n in range(1, size):
        for k in range(count):
            reflection[k], rest[k] = 0, target[n, k]
        for i in range(n):
            for k in range(count):
                reflection[k] -= lags[n - i, k] * predictor[i, k]
                rest[k] -= lags[n - i, k] * solution[i, k]
        for k in range(count):
            reflection[k] *= 1 / error[k]
            error[k] *= 1 - reflection[k].real ** 2 - reflection[k].imag ** 2
            rest[k] *= 1 / error[k]
        for i in range(n + 1):
            for k in range(count):
                value = predictor[i, k] + reflection[k] * predictor[n - i, k].conjugate()
                spare[i, k] = value
                solution[n - i, k] += rest[k] * value.conjugate()
        predictor, spare = spare, predictor
