"""Zhou et al. (2015): variational Dirichlet kernel estimation.

The frame is y = Hx + noise (eq. 1). The picture x minimises eq. 9, and the kernel h is the mean of
a Dirichlet distribution whose parameters α minimise eq. 31. `alternate` runs the two steps.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import special

from ..model import Array, Estimate, Level, Parameters, stage
from ..operators.compiled import compiled
from ..operators.derivatives import gradient
from ..solvers.splitting import Splitting
from .normal_equations import NormalEquations, fit_kernels

_LAMBDA_U = 0.1  # the penalty in eq. 10 that splits off the unknown boundary
_FIRST_LAMBDA_V = 0.001  # the penalty in eq. 10 on v = ∇x, in the first iteration
_BOOST_DECAY = 0.7  # multiplies the boost in each alternation


class Gaussianity(Parameters):
    weight: PositiveFloat = Field(
        1e-4, description="Weight of the prior at the finest level: the paper's λx."
    )
    boost: float = Field(
        10, ge=1, description="Multiplies the weight at a level's start, and then fades."
    )
    iterations: PositiveInt = Field(24, description="Iterations of the continuation in λv.")


@stage("gaussianity", role="u-step")
def gaussianity(level: Level, estimate: Estimate, settings: Gaussianity) -> Array:
    """Find step edges under the nondimensional Gaussianity measure (Zhou et al. 2015, eq. 9).

    The penalty λv grows by √2 an iteration, from 0.001, and reaches 1 in the 21st.
    The paper's weight is constant. Here it is larger at coarse levels and at first, where the
    kernel would otherwise stay a point. The misfit is averaged over the frames.
    """
    boost = max(settings.boost * _BOOST_DECAY**estimate.iteration, 1)
    lambda_x, x = settings.weight * boost / level.scale, estimate.latent
    splitting = Splitting(level.canvas, estimate.kernels, x, _LAMBDA_U)
    v = gradient(x)
    for count in range(settings.iterations):
        lambda_v = min(_FIRST_LAMBDA_V * math.sqrt(2) ** min(count, 64), 1)
        means = np.abs(v).mean((1, 2, 3))  # E[|vᵢ|] of the previous iteration
        v = gradient(x)
        for v_i, mean in zip(v, means, strict=True):
            shrink(v_i.ravel(), lambda_x / lambda_v, max(float(mean), 1e-9))  # eq. 15
        x = splitting.step(v, lambda_v)  # eq. 12 to 14
    return x


@compiled
def shrink(values: Array, weight: float, mean: float) -> None:
    """Replace each w by the z near it that minimises ½(z − w)² + weight·|z|/(|z| + mean).

    This is eq. 16, solved by two iterations of the fixed point in eq. 19, as in the paper.
    """
    lambda_e, offset, zero = np.float32(weight * mean), np.float32(mean), np.float32(0)
    for i in range(len(values)):
        full = shrunk = abs(values[i])
        for _ in range(2):
            shrunk = max(full - lambda_e / ((shrunk + offset) * (shrunk + offset)), zero)
        values[i] = math.copysign(shrunk, values[i])


_DELTA_1 = 0.01  # the sufficient decrease of eq. 34
_DELTA_2 = 0.5  # the backtracking factor of eq. 35
_MAX_BACKTRACKS = 40
_TOLERANCE = 1e-5
_FIRST_TOTAL = 1e5  # the sum S of the first α


class Dirichlet(Parameters):
    kernel_prior: Literal["identity", "laplacian"] = Field(
        "identity", description="The operator C of the kernel's prior ‖Ch‖²."
    )
    weight: NonNegativeFloat = Field(
        0.01, description="Weight of that prior for 256² pixels: the paper's λh."
    )
    entropy: NonNegativeFloat = Field(1e-6, description="Weight of the negentropy: the paper's γ.")
    lower_bound: PositiveFloat = Field(1, description="The least value of a Dirichlet parameter.")
    iterations: PositiveInt = Field(20, description="The most steps of gradient projection.")


@stage("dirichlet", role="h-step")
def dirichlet(level: Level, estimate: Estimate, settings: Dirichlet) -> Array:
    """Fit kernels that sum to 1, as the means of Dirichlet distributions (Zhou et al. 2015).

    Each frame is solved alone. The text leaves these open: α starts as 10⁵ times the last kernel,
    δ1 is 0.01, δ2 is 0.5, and λh grows with the number of pixels. The first step is S² over the
    mean diagonal of A, where the paper's is S, so that it suits data of any contrast.
    """
    pixels = math.prod(level.canvas.size)
    weight = settings.weight * pixels / 256**2

    def fit(equations: NormalEquations, kernel: Array) -> Array:
        matrix = _with_prior(equations.matrix, settings.kernel_prior, weight)
        cost = Divergence(matrix, equations.target, settings.entropy)
        start = np.maximum(kernel.ravel().astype(float) * _FIRST_TOTAL, settings.lower_bound)
        alpha = _gradient_projection(cost, start, settings)
        return np.reshape(alpha / alpha.sum(), kernel.shape)

    return fit_kernels(level, estimate, lambda *both: np.stack(list(map(fit, *both))))


@dataclass(frozen=True)
class Divergence:
    """The cost L(α) of eq. 31, in which A is `matrix` and b is −`target`."""

    matrix: Array
    target: Array
    entropy: float

    def __call__(self, alpha: Array) -> tuple[float, Array]:
        """The cost and its gradient.

        The negentropy's gradient is (α − 1)ψ′(α) − (S − K)ψ′(S): eq. 32 is not its derivative.
        """
        total, diagonal = alpha.sum(), self.matrix.diagonal()
        product = self.matrix @ alpha.astype(self.matrix.dtype)
        denominator = 2 * total * (total + 1)
        quadratic = (alpha @ product + alpha @ diagonal) / denominator
        linear = self.target @ alpha / total
        log_beta = special.gammaln(alpha).sum() - special.gammaln(total)
        negentropy = (alpha - 1) @ (special.digamma(alpha) - special.digamma(total)) - log_beta
        grad = (2 * product + diagonal - quadratic * (4 * total + 2)) / denominator
        grad -= (self.target - linear) / total
        grad += self.entropy * (alpha - 1) * special.polygamma(1, alpha)
        grad -= self.entropy * (total - len(alpha)) * special.polygamma(1, total)
        return float(self.entropy * negentropy + quadratic - linear), grad


def _gradient_projection(cost: Divergence, alpha: Array, settings: Dirichlet) -> Array:
    """Algorithm 2: minimise L(α) by backtracking gradient projection (eq. 33 to 35)."""
    value, grad = cost(alpha)
    step = alpha.sum() ** 2 / max(float(cost.matrix.diagonal().mean()), 1e-12)
    for _ in range(settings.iterations):
        for _ in range(_MAX_BACKTRACKS):
            trial = np.maximum(alpha - step * grad, settings.lower_bound)
            trial_value, trial_grad = cost(trial)
            if trial_value <= value + _DELTA_1 * (trial - alpha) @ grad:
                break
            step *= _DELTA_2
        else:
            break
        converged = value - trial_value <= _TOLERANCE * abs(value)
        alpha, value, grad, step = trial, trial_value, trial_grad, 1.2 * step
        if converged:
            break
    return alpha


def _with_prior(matrix: Array, kind: str, weight: float) -> Array:
    """A of eq. 21: the matrix plus λh·CᵀC, for a kernel that is zero beyond its support."""
    from scipy import sparse  # slow to import, and only this step needs it

    operator = sparse.identity(len(matrix))
    if kind == "laplacian":
        size = math.isqrt(len(matrix))
        second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size))
        operator = sparse.kronsum(second, second)
    prior, total = (operator.T @ operator).tocoo(), matrix.copy()
    total[prior.row, prior.col] += weight * prior.data
    return total
