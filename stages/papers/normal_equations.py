"""The normal equations of the kernel's least-squares fit, for the published h-steps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model import Array, Estimate, Level
from ..operators.derivatives import gradient, known_gradient
from ..operators.fourier import forward, near_origin
from ..solvers.gram import check_dense_size, gram


@dataclass(frozen=True)
class NormalEquations:
    """One frame's misfit ‖∇u ∗ h − ∇g‖² as hᵀ·matrix·h − 2·targetᵀh plus a constant."""

    matrix: Array
    """Over (dy, dx) both ways. Frames may share one: it is not to be written to."""
    target: Array


def fit_kernels(
    level: Level,
    estimate: Estimate,
    solve: Callable[[list[NormalEquations], Array], Array],
    weights: Array | None = None,
) -> Array:
    """Fit each channel of kernels with `solve(equations by frame, kernels (frame, dy, dx))`.

    `weights` (y, x) scales each pixel's misfit; it costs time wherever it changes along y.
    """
    _, kernel_channels, size, _ = estimate.kernels.shape
    check_dense_size(1, size)
    mask = known_gradient(level.canvas.known).astype(np.float32)
    if weights is not None:
        mask *= weights
    fitted = np.empty_like(estimate.kernels)
    for c in range(kernel_channels):
        channels = slice(c, c + 1) if kernel_channels > 1 else slice(None)
        observed = level.canvas.observed[:, channels]
        equations = normal_equations(estimate.latent[channels], observed, mask, size)
        fitted[:, c] = solve(equations, estimate.kernels[:, c])
    return fitted


def normal_equations(
    latent: Array, observed: Array, weights: Array, size: int
) -> list[NormalEquations]:
    """Each frame's equations, summed over the channels and both first derivatives.

    `latent` is (c, y, x), `observed` (frame, c, y, x) and `weights` (frame, y, x).
    """
    shape = latent.shape[-2:]
    edges = gradient(latent).reshape(-1, *shape)
    conjugates = forward(edges).conj()
    matrices: dict[bytes, Array] = {}
    equations = []
    for frame, weight in zip(observed, weights, strict=True):
        key = weight.tobytes()
        if key not in matrices:
            matrices[key] = gram(edges[:, None], weight, size)
        spectra = forward(gradient(frame).reshape(edges.shape) * weight)
        target = near_origin((spectra * conjugates).sum(0), shape, size)
        equations.append(NormalEquations(matrices[key], target.ravel()))
    return equations
