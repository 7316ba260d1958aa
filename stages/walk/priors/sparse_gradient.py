"""A sparse gradient."""

import math

from ...ports import Array
from ...registry import stage
from ..energy import FORWARD, LocalEnergy, Sparse


@stage("sparse-gradient", role="walk-prior")
def sparse_gradient(settings: Sparse) -> LocalEnergy:
    """Sum a power of the gradient's length (Xiao et al. 2015, eq. 11)."""
    return LocalEnergy(_energy, FORWARD, settings.exponent)


def _energy(pixels: Array, exponent: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return math.pow(math.sqrt(down * down + right * right), exponent)
