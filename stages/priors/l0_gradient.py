"""The number of edge pixels as a prior. Its minimiser is a cartoon of the scene."""

from collections.abc import Callable

import numpy as np

from ..model import Array
from ..operators.blur import Blur
from ..operators.canvas import Canvas
from ..operators.compiled import compiled
from ..operators.derivatives import gradient, gradient_power
from ..operators.fourier import convolve, inverse
from ..operators.vector_fft import solve_in_place

_LAST_PENALTY = 30.0  # gradients under sqrt(weight / this) count as none


def cartoon(
    canvas: Canvas,
    kernels: Array,
    weight: float,
    penalty_growth: float = 2,
    project: Callable[[Array], None] | None = None,
) -> Array:
    """Minimise meanₖ ‖hₖ ∗ u − gₖ‖² + weight · ‖∇u‖₀ by half-quadratic splitting.

    `project` applies a further prior to each plane, in place, before each step.
    """
    blur = Blur(kernels, canvas.known)
    seen, passed = blur.backproject(canvas.observed) * (1 / len(kernels)), blur.power.mean(0)
    passed, weight = np.broadcast_to(passed, seen.shape), float(weight)
    roughness, penalty = gradient_power(*canvas.shape), 2 * weight
    latent = inverse(seen * (1 / (passed + penalty * roughness)), canvas.shape, overwrite=True)
    while penalty < _LAST_PENALTY:
        for plane in latent:
            if project:
                project(plane)
            _keep_edges(plane, np.float32(weight / penalty), np.float32(penalty))
        solve_in_place(latent, seen, passed + penalty * roughness)
        penalty *= penalty_growth
    return latent


def cartoon_energies(canvas: Canvas, kernels: Array, latent: Array, weight: float) -> Array:
    """(c): the log of that objective, over the known pixels."""
    misfit = np.square(canvas.observed - convolve(latent, kernels))
    edges = np.minimum(np.square(gradient(latent)).sum(0) * _LAST_PENALTY / 8, weight)
    return np.asarray(np.log(np.sum((misfit + edges) * canvas.known[:, None], (0, 2, 3)) + 1e-12))


@compiled
def _keep_edges(plane: Array, threshold: np.float32, factor: np.float32) -> None:
    """Replace u by `factor` · Dᵀv, where v is Du with squared sizes under `threshold` zeroed."""
    rows, columns = plane.shape
    down = np.empty((rows, columns), np.float32)
    across = np.empty((rows, columns + 1), np.float32)
    line = np.empty(columns + 1, np.float32)
    for y in range(rows):
        below = (y + 1) % rows
        for x in range(columns):
            line[x] = plane[y, x]
        line[columns] = line[0]
        for x in range(columns):
            dy, dx = plane[below, x] - line[x], line[x + 1] - line[x]
            kept = factor if dy * dy + dx * dx > threshold else np.float32(0)
            down[y, x], across[y, x + 1] = kept * dy, kept * dx
        across[y, 0] = across[y, columns]
    for y in range(rows):
        above = (y + rows - 1) % rows
        for x in range(columns):
            plane[y, x] = down[above, x] - down[y, x] + across[y, x] - across[y, x + 1]
