"""The u-step that keeps only the salient edges."""

import numpy as np
from pydantic import Field, PositiveFloat

from ...canvas import Canvas
from ...compiled import compiled
from ...fourier import forward, gradient_power, inverse, power, solve_diagonal, transfer
from ...kernels import extent
from ...ports import Array
from ...registry import Parameters, stage
from ..steps import Estimate, Level

FIRMEST = 30.0
"""The last weight of the splitting; gradients under `sqrt(cost / FIRMEST)` count as none."""
_TYPICAL_EDGE = 0.02  # the squared gradient of a typical photograph's strong edges
_SMALL_BLUR = 7


class SalientEdges(Parameters):
    cost: PositiveFloat = Field(0.012, description="What an edge pixel costs in the first turn.")
    decay: float = Field(1.2, ge=1, description="Each turn divides the cost by this.")
    least_cost: PositiveFloat = Field(1e-4, description="The lowest cost, if the noise allows it.")
    haste: float = Field(
        2, gt=1, description="Growth of the splitting's weight per step; more leaves softer edges."
    )


@stage("salient-edges", role="u-step")
def salient_edges(level: Level, estimate: Estimate, settings: SalientEdges) -> Array:
    """Find a cartoon of the scene, under a penalty on the number of edge pixels (ℓ0).

    The cost follows the patch's contrast, and falls as the blur widens, since a wide blur
    leaves less of each edge to pay for it.
    """
    widening = extent(estimate.kernels, lost=0.03) / _SMALL_BLUR
    cost = settings.cost * level.contrast / _TYPICAL_EDGE / max(widening, 1) ** 0.75
    floor = max(settings.least_cost, 4 * float(np.mean(level.noise**2)))
    cost = max(cost / settings.decay**estimate.turn, floor)
    return cartoon(level.canvas, estimate.kernels, cost, settings.haste)


def cartoon(canvas: Canvas, kernels: Array, cost: float, haste: float = 2) -> Array:
    """Minimise meanₖ ‖hₖ ∗ u − gₖ‖² + cost · ‖∇u‖₀ by half-quadratic splitting."""
    blur = transfer(kernels, canvas.shape)
    evidence, strength = (blur.conj() * forward(canvas.observed)).mean(0), power(blur).mean(0)
    roughness = gradient_power(*canvas.shape)
    firmness = 2 * cost
    latent = inverse(evidence / (strength + firmness * roughness), canvas.shape)
    while firmness < FIRMEST:
        for plane in latent:
            _keep_edges(plane, np.float32(cost / firmness), np.float32(firmness))
        spectrum = solve_diagonal(latent, evidence, strength + firmness * roughness)
        latent = inverse(spectrum, canvas.shape, overwrite=True)
        firmness *= haste
    return latent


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
