"""The edge energy: how well a cartoon under given kernels explains a patch."""

import numpy as np

from ..model import Array, Level
from ..model.patch import JUDGED_SIDE, Patch
from ..operators.canvas import Canvas
from ..operators.kernels import odd, points
from ..operators.resampling import rescaled_kernels, shrunk
from ..priors.l0_gradient import cartoon, cartoon_energy

_WEIGHTS = 5e-4, 3e-3


def above_the_noise(patch: Patch, kernels: Array, finest: float = 1) -> tuple[Patch, Array]:
    """A part and its kernels, at the finest scale at which edges stand out from the noise."""
    for scale in (each for each in (1, 0.5, 0.25) if each <= finest):
        part = patch.busiest(round(max(JUDGED_SIDE / scale, 4 * kernels.shape[-1])))
        canvas = shrunk(part.value, part.known, scale, 2)
        if part.side * scale < 100 or not Level(canvas, patch.noise * scale, scale, 0).below_noise:
            break
    if scale < 1:
        kernels = rescaled_kernels(kernels, scale, odd(kernels.shape[-1] * scale + 2))
    return Patch(
        canvas.crop(canvas.observed), canvas.crop(canvas.known), patch.noise * scale
    ), kernels


def edge_energy(patch: Patch, kernels: Array) -> float:
    """The log of what a cartoon costs in edges and misfit. It sees a blur's shape and phase."""
    return float(np.dot(edge_energies(patch.completed(kernels), kernels), (0.75, 0.25)))


def edge_energies(canvas: Canvas, kernels: Array) -> list[float]:
    """That energy for a cartoon that keeps faint edges, and for one of strong edges alone."""
    return [cartoon_energy(canvas, kernels, cartoon(canvas, kernels, w), w) for w in _WEIGHTS]


def edge_gain(patch: Patch, kernels: Array) -> float:
    """How far the edge energy lies below that with no blur."""
    return edge_energy(patch, points((len(kernels), 1), 1)) - edge_energy(patch, kernels)
