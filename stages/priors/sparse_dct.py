"""Sparsity of local DCT coefficients as the prior. Unlike total variation, it keeps texture."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveFloat

from ..model import Array, Observation, Parameters, stage
from ..operators.block_dct import SIDE, grid_offsets, shrink_blocks
from ..operators.compiled import compiled
from .hessian import Hessian
from .prior import Prior

_CHROMA = 1.3  # colour has less detail than brightness, so its threshold is higher
_OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype("f4")


class SparseDctSettings(Parameters):
    weight: PositiveFloat = Field(1, description="More gives a smoother result.")
    iterations: int | None = Field(
        None, ge=2, description=f"Iterations, for Gaussian noise; {Prior.iterations} by default."
    )
    grids: int = Field(
        4,
        ge=2,
        le=8,
        description="Shifted block grids in the last two iterations; half as many before.",
    )


@stage("sparse-dct", role="prior")
def sparse_dct(observation: Observation, settings: SparseDctSettings) -> Prior:
    """Shrink the DCT coefficients of overlapping 8 × 8 blocks, which suits photographs."""
    iterations = settings.iterations or Prior.iterations
    return SparseDct(
        settings.weight, iterations, settings.grids, observation.colour, observation.origin[-2:]
    )


@stage("auto", role="prior")
def auto(observation: Observation, settings: SparseDctSettings) -> Prior:
    """Use `hessian` for photon counts and stacks, and `sparse-dct` for all other pictures."""
    if observation.noise.is_poisson:
        return Hessian(settings.weight)
    return sparse_dct(observation, settings)


@dataclass
class SparseDct(Prior):
    """Cycle spinning: each iteration averages over a few block grids, and the next takes others."""

    grids: int = 4
    colour: bool = False
    origin: tuple[int, ...] = (0, 0)

    def denoise(self, scene: Array, threshold: float, iteration: int) -> Array:
        grids = self.grids if iteration >= self.iterations - 2 else self.grids // 2
        # Blocks lie on the picture's own lattice, so that tiles agree where they meet.
        offsets = (grid_offsets(grids, iteration) - self.origin) % SIDE
        if not self.colour:
            for plane in scene.reshape(-1, *scene.shape[-2:]):
                shrink_blocks(plane, threshold, offsets)
            return scene
        scene = np.ascontiguousarray(scene, np.float32)
        _mix(_OPPONENT, *scene.reshape(3, -1))
        shrink_blocks(scene[0], threshold, offsets)
        for chroma in scene[1:]:
            shrink_blocks(chroma, _CHROMA * threshold, offsets[:2])
        _mix(_OPPONENT.T.copy(), *scene.reshape(3, -1))
        return scene


@compiled
def _mix(matrix: Array, first: Array, second: Array, third: Array) -> None:
    """Multiply each pixel's three values by the matrix, in place."""
    for at in range(len(first)):
        x, y, z = first[at], second[at], third[at]
        first[at] = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z
        second[at] = matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z
        third[at] = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z
