"""Least squares without negative values, where only products with the matrix are cheap."""

from collections.abc import Callable

import numpy as np
from scipy.fft import next_fast_len

from ..operators.arrays import Array, Shape
from ..operators.compiled import compiled
from ..operators.fourier import near_origin, transfer
from ..operators.vector_fft import solve_in_place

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
    rates = (1 / (_SAFETY * largest)).astype(np.float32).ravel()
    point, ahead, target = (
        np.array(np.broadcast_to(each, start.shape), np.float32, order="C")
        for each in (start, start, target)
    )
    flat, run = (len(start), -1), 0
    state = target.reshape(flat), point.reshape(flat), ahead.reshape(flat)
    for _ in range(steps):
        product = np.ascontiguousarray(apply(ahead), np.float32)
        run = _step(product.reshape(flat), *state, rates, run)
    return point


@compiled
def _step(product: Array, target: Array, point: Array, ahead: Array, rates: Array, run: int) -> int:
    """Step from `ahead` to the next point, and look ahead anew. Count the steps since a restart."""
    zero = uphill = np.float32(0)
    for k in range(len(point)):
        for at in range(point.shape[1]):
            new = ahead[k, at] - rates[k] * (product[k, at] - target[k, at])
            new = zero if new < zero else new
            move = new - point[k, at]
            uphill += (ahead[k, at] - new) * move
            point[k, at], ahead[k, at] = new, move
    run = 0 if uphill > 0 else run + 1
    momentum = np.float32(run / (run + 3))
    for k in range(len(point)):
        for at in range(point.shape[1]):
            ahead[k, at] = point[k, at] + momentum * ahead[k, at]
    return run


def descend_kernels(hessian: Array, shape: Shape, target: Array, start: Array, steps: int) -> Array:
    """`descend` for kernels (..., dy, dx), where A is a filter with the spectrum `hessian`.

    Only its lags within the support matter, so the steps run on a canvas twice that size.
    """
    size = start.shape[-1]
    small = (2 * int(next_fast_len(max(size, 2), real=True)),) * 2
    lags = transfer(near_origin(hessian.astype(np.complex64), shape, 2 * size - 1), small).real
    lags = np.broadcast_to(lags, (*start.shape[:-2], *lags.shape[-2:]))
    with np.errstate(divide="ignore", over="ignore"):
        divisor = 1 / lags.reshape(-1, *lags.shape[-2:])
    nothing = np.zeros(divisor.shape, np.complex64)

    def apply(kernels: Array) -> Array:
        rows = np.zeros((len(kernels), size, small[1]), np.float32)
        rows[..., :size] = kernels
        solve_in_place(rows, nothing, divisor)
        return rows[..., :size]

    flat = (-1, size, size)
    return descend(apply, target.reshape(flat), start.reshape(flat), steps).reshape(start.shape)
