"""The h-step of Šroubek and Milanfar."""

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from ...model import Array, Estimate, Level, Parameters, stage
from ...solvers.nonnegative import solve_nonnegative
from .normal_equations import NormalEquations, fit_kernels


class SparsePositive(Parameters):
    constraint_weight: NonNegativeFloat = Field(
        10, description="Weight of R∆ for each pair of frames, if it is wired in: the paper's δ/γ."
    )
    weight: float = Field(
        0.01, ge=0, lt=1, description="The ℓ1 weight, as a share of the one that empties a PSF."
    )
    iterations: PositiveInt = Field(25, description="Rounds of the augmented Lagrangian.")


@stage("sparse-positive", role="h-step")
def sparse_positive(level: Level, estimate: Estimate, settings: SparsePositive) -> Array:
    """Fit sparse, positive kernels under R∆ (Šroubek and Milanfar 2012, eq. 28).

    The misfit is taken on first derivatives, and the weights are relative to it, so that they
    hold for data of any scale. R∆ is made of the channels' mean, so it binds only kernels that
    the channels share. Without it each frame is solved alone.
    """
    channels = len(estimate.latent)
    constraint = level.constraint if estimate.kernels.shape[1] == 1 else None

    def solve(equations: list[NormalEquations], start: Array) -> Array:
        targets = np.stack([e.target - settings.weight * e.target.max() for e in equations])
        if constraint is None or len(start) == 1:
            fitted = [
                solve_nonnegative(e.matrix.copy(), target, kernel.ravel(), settings.iterations)
                for e, target, kernel in zip(equations, targets, start, strict=True)
            ]
            return np.reshape(fitted, start.shape)
        weight = settings.constraint_weight * channels / (len(start) - 1)
        matrix = _add_on_diagonal(weight * constraint, equations)
        joint = solve_nonnegative(matrix, targets.ravel(), start.ravel(), settings.iterations)
        return joint.reshape(start.shape)

    return fit_kernels(level, estimate, solve)


def _add_on_diagonal(matrix: Array, equations: list[NormalEquations]) -> Array:
    for k, frame in enumerate(equations):
        own = slice(k * len(frame.target), (k + 1) * len(frame.target))
        matrix[own, own] += frame.matrix
    return matrix
