"""Šroubek and Milanfar (2012): multichannel blind deconvolution.

The frames are gₖ = hₖ ∗ u + noise (eq. 1). The u-step minimises eq. 22, and the h-step eq. 28, in
which R∆ of eq. 17 couples the kernels. `alternate` runs the two steps.
"""

from itertools import combinations

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import ndimage

from ..model import Array, Constraint, Estimate, Level, Parameters, Patches, stage
from ..model.ports import CONSTRAINT
from ..operators.derivatives import gradient
from ..operators.fourier import fast_length
from ..solvers.gram import check_dense_size, gram
from ..solvers.splitting import Splitting
from .normal_equations import NormalEquations, fit_kernels


class MultichannelConstraint(Parameters):
    psf_size: int = Field(31, ge=3, description="Side of the PSFs' support, rounded up to odd.")


@stage("multichannel-constraint", per_patch=True, min_frames=2)
def multichannel_constraint(patches: Patches, settings: MultichannelConstraint) -> Constraint:
    """Build the matrix R∆, whose null space holds the PSFs (Šroubek and Milanfar 2012, eq. 17).

    The channels are averaged first.
    """
    size = settings.psf_size | 1
    pairs = zip(patches["value"].values, patches["known"].values, strict=True)
    matrices = [multichannel_matrix(value.mean(1), known, size) for value, known in pairs]
    coords = {name: patches[name] for name in ("patch_y", "patch_x")}
    return xr.DataArray(np.stack(matrices), coords, CONSTRAINT.dims, attrs={"psf_size": size})


def multichannel_matrix(value: Array, known: Array, size: int) -> Array:
    """R∆ for frames (frame, y, x) and an odd support; float32, over (frame, dy, dx) both ways.

    hᵀR∆h sums (∆gⱼ ∗ hᵢ − ∆gᵢ ∗ hⱼ)² over all pairs of frames, at the pixels where both
    convolutions read only known pixels.
    """
    count, area = len(value), size**2
    check_dense_size(count, size)
    margins = [(0, 0)] + [(0, fast_length(side) - side) for side in value.shape[1:]]
    laplacians = [ndimage.laplace(frame) for frame in np.pad(value.astype(np.float64), margins)]
    reach = (1, size + 2, size + 2)
    valid = ndimage.minimum_filter(np.pad(known, margins), reach, mode="constant")
    matrix = np.zeros((count, area, count, area), np.float32)
    for i, j in combinations(range(count), 2):
        weights = (valid[i] & valid[j]).astype(np.float64)
        operands = np.stack([laplacians[j], -laplacians[i]])[None]
        pair = gram(operands, weights, size).reshape(2, area, 2, area)
        for row, column in np.ndindex(2, 2):
            matrix[(i, j)[row], :, (i, j)[column]] += pair[row, :, column]
    return matrix.reshape(count * area, -1)


_ALPHA = 0.1  # the paper's α/γ
_MASK_PENALTY = 0.5  # splits off the unknown boundary


class TotalVariation(Parameters):
    weight: PositiveFloat = Field(
        0.01, description="Weight of the prior for frames of unit variance: the paper's 1/γ."
    )
    iterations: PositiveInt = Field(10, description="Iterations of the augmented Lagrangian.")


@stage("total-variation", role="u-step")
def total_variation(level: Level, estimate: Estimate, settings: TotalVariation) -> Array:
    """Find the picture of least isotropic total variation (Šroubek and Milanfar 2012, eq. 22).

    The boundary is unknown, where the paper tapers it. The misfit is averaged over the frames,
    and the channels share their edges.
    """
    canvas = level.canvas
    contrast = float(canvas.crop(canvas.observed).std())
    threshold = max(settings.weight * contrast / _ALPHA, 1e-12)
    splitting = Splitting(canvas, estimate.kernels, estimate.latent, _MASK_PENALTY)
    u, a = estimate.latent, np.zeros((), np.float32)
    for _ in range(settings.iterations):  # on the augmented Lagrangian of eq. 24
        shifted = gradient(u) - a
        s = np.sqrt(np.square(shifted).sum(0).mean(0))
        a = -shifted * (threshold / np.maximum(s, threshold))  # lines 4 and 5: v is shifted + a
        u = splitting.step(shifted + 2 * a, _ALPHA)  # line 3, toward v + a
    return u


class SparsePositive(Parameters):
    constraint_weight: NonNegativeFloat = Field(
        10, description="Weight of R∆ for each pair of frames, if it is wired in: the paper's δ/γ."
    )
    weight: float = Field(
        0.01, ge=0, lt=1, description="The ℓ1 weight, as a fraction of that which zeroes a PSF."
    )
    iterations: PositiveInt = Field(25, description="Iterations of the augmented Lagrangian.")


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
    """Add each frame's block of UᵀU to the matrix, in place."""
    for k, frame in enumerate(equations):
        own = slice(k * len(frame.target), (k + 1) * len(frame.target))
        matrix[own, own] += frame.matrix
    return matrix


_BETA = 0.3  # the paper's β/γ, over the matrix's mean diagonal


def solve_nonnegative(matrix: Array, target: Array, start: Array, iterations: int) -> Array:
    """Approach the h ≥ 0 that minimises ½ hᵀ·matrix·h − targetᵀh, with one Cholesky factor.

    This is the h-step's augmented Lagrangian (eq. 30), with the split w = h and the multiplier b.
    An ℓ1 term is a constant taken off `target`. `matrix` is overwritten.
    """
    from scipy import linalg

    penalty = _BETA * float(matrix.diagonal().mean())
    if penalty <= 0:
        return start
    matrix[np.diag_indices_from(matrix)] += penalty
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    w, b = start.astype(matrix.dtype), np.zeros(len(start), matrix.dtype)
    for _ in range(iterations):
        right_side = (target + penalty * (w + b)).astype(matrix.dtype)
        h = linalg.cho_solve(factor, right_side, check_finite=False)  # line 3
        w, b = np.maximum(h - b, 0), np.maximum(b - h, 0)  # lines 4 and 5
    return w
