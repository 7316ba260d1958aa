"""Least squares without negative values, where only products with the matrix are cheap."""

from collections.abc import Callable

import numpy as np
from scipy.fft import next_fast_len

from ..operators.arrays import Array, Shape
from ..operators.fourier import near_origin, transfer
from ..operators.vector_fft import fft, irfft, rfft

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


def descend_kernels(hessian: Array, shape: Shape, target: Array, start: Array, steps: int) -> Array:
    """`descend` for kernels (..., dy, dx), where A is a filter with the spectrum `hessian`.

    Only its lags within the support matter, so the steps run on a canvas twice that size.
    """
    size = start.shape[-1]
    small = (2 * int(next_fast_len(size, real=True)),) * 2
    lags = transfer(near_origin(hessian.astype(np.complex64), shape, 2 * size - 1), small).real
    lags = np.broadcast_to(lags, (*start.shape[:-2], *lags.shape[-2:]))
    lags = lags.reshape(-1, *lags.shape[-2:]).astype(np.complex64)
    rows, spectra = np.zeros((len(lags), size, small[1]), np.float32), np.zeros_like(lags)

    def apply(kernels: Array) -> Array:
        """Only the rows that hold a kernel are transformed."""
        rows[..., :size] = kernels
        spectra[:, :size] = rfft(rows)
        filtered = fft(fft(spectra, -2) * lags, -2, inverse=True, overwrite=True)
        return irfft(filtered[:, :size], small[1])[..., :size]

    flat = (-1, size, size)
    return descend(apply, target.reshape(flat), start.reshape(flat), steps).reshape(start.shape)
