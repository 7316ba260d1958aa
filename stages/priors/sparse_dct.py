"""Sparsity of local DCT coefficients as the final pass's prior."""

from typing import ClassVar

import numpy as np
from pydantic import Field, PositiveFloat

from ..data_terms.least_squares import DataTerm
from ..model import Array, Parameters, stage
from ..operators.block_dct import SIDE, grid_offsets, shrink_blocks
from ..operators.compiled import compiled

_FIRST_THRESHOLD = 0.25  # only the strongest edges pass
_LAST_THRESHOLD, _USUAL_NOISE = 0.0205, 0.008
_LINGER = 1.25  # the threshold falls slowly at first, while the edges take shape
_COUPLINGS, _MOMENTA = (4, 1.8), (0.6, 0.25)  # in the first and the last iteration
_CHROMA = 1.3  # colour has less detail than brightness, so its threshold is higher
_OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype("f4")


class SparseDct(Parameters):
    separable: ClassVar[bool] = True
    weight: PositiveFloat = Field(1, description="Multiplies the noise that is assumed.")
    iterations: int = Field(8, ge=2, description="Iterations.")
    grids: int = Field(
        4,
        ge=2,
        le=8,
        description="Shifted block grids in the last two iterations; half as many before.",
    )


@stage("sparse-dct", role="prior")
def sparse_dct(data: DataTerm, settings: SparseDct) -> Array:
    """Shrink overlapping 8 × 8 DCT blocks, with a threshold that falls toward the noise.

    This is half-quadratic splitting with a denoiser as the proximal step. Unlike total
    variation it keeps texture, and it needs few iterations.
    """
    noise = settings.weight * data.noise
    progress = np.linspace(0, 1, settings.iterations)
    last = _LAST_THRESHOLD * (noise / _USUAL_NOISE) ** 0.55
    first = max(_FIRST_THRESHOLD, last)
    thresholds = (first * (last / first) ** (progress**_LINGER)).tolist()
    couplings = np.geomspace(*_COUPLINGS, settings.iterations) * (_USUAL_NOISE / noise) ** 0.12
    momenta = np.linspace(*_MOMENTA, settings.iterations, dtype=np.float32)
    clean = _denoised(data.start(), thresholds[0], 0, data, settings)
    before = clean.copy()
    for iteration in range(1, settings.iterations):
        penalty = float(couplings[iteration]) * (noise / thresholds[iteration]) ** 2
        _look_ahead(before.ravel(), clean.ravel(), momenta[iteration], np.float32(penalty))
        latent = data.minimise(penalty, before)
        before, clean = clean, _denoised(latent, thresholds[iteration], iteration, data, settings)
    return clean


@compiled
def _look_ahead(before: Array, now: Array, momentum: np.float32, factor: np.float32) -> None:
    """Replace `before` by `factor` times a point beyond `now` on the line through both."""
    for at in range(len(now)):
        before[at] = factor * (now[at] + momentum * (now[at] - before[at]))


def _denoised(
    latent: Array, threshold: float, iteration: int, data: DataTerm, settings: SparseDct
) -> Array:
    grids = settings.grids if iteration >= settings.iterations - 2 else settings.grids // 2
    # Blocks lie on the picture's own lattice, so that tiles agree where they meet.
    offsets = (grid_offsets(grids, iteration) - data.origin) % SIDE
    latent = data.stabiliser.forward(latent)
    planes = np.tensordot(_OPPONENT, latent, 1) if data.colour else latent
    for index, plane in enumerate(planes):
        chroma = data.colour and index > 0
        shrink_blocks(
            plane, threshold * (_CHROMA if chroma else 1), offsets[: 2 if chroma else None]
        )
    return data.stabiliser.inverse(np.tensordot(_OPPONENT.T, planes, 1) if data.colour else planes)
