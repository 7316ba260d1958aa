"""The edge energy: the ℓ0 objective of the best cartoon that explains a patch under given kernels.

It is sensitive to a kernel's shape and phase. Lower is better.
"""

import numpy as np

from ..model import Array, Level
from ..model.patch import SCORING_SIDE, Patch
from ..operators.canvas import Canvas, lay_out
from ..operators.kernels import points
from ..operators.resampling import downscaled_kernels
from ..priors.l0_gradient import cartoon, cartoon_energies

_WEIGHTS = 5e-4, 3e-3  # of the ℓ0 term: the first keeps faint edges, the second only strong ones


def edge_energy(patch: Patch, kernels: Array) -> float:
    """The weighted mean of the two `edge_energies`."""
    return float(np.dot(edge_energies(patch.completed(kernels), kernels), (0.75, 0.25)))


def edge_energies(canvas: Canvas, kernels: Array) -> list[float]:
    """The log of the objective for a cartoon with faint edges, and for one of strong edges only."""
    return [
        float(cartoon_energies(canvas, kernels, cartoon(canvas, kernels, w), w)[0])
        for w in _WEIGHTS
    ]


def edge_gain(patch: Patch, kernels: Array) -> float:
    """How much lower the edge energy is under these kernels than under no blur."""
    return edge_energy(patch, points((len(kernels), 1), 1)) - edge_energy(patch, kernels)


def above_the_noise(patch: Patch, kernels: Array, finest: float = 1) -> tuple[Patch, Array]:
    """A part and its kernels, at the finest scale at which edges stand out from the noise."""
    for scale in (each for each in (1, 0.5, 0.25) if each <= finest):
        part = patch.busiest(round(max(SCORING_SIDE / scale, 4 * kernels.shape[-1])))
        small = part.downscaled(scale)
        level = Level(lay_out(small.value, small.known, 2), small.noise, scale, 0)
        if part.side * scale < 100 or not level.below_noise:
            break
    return small, downscaled_kernels(kernels, scale)
