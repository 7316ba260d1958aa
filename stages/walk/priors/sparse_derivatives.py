"""Sparse first derivatives."""

import math

from ...ports import Array
from ...registry import stage
from ..energy import FORWARD, LocalEnergy, Sparse


@stage("sparse-derivatives", role="walk-prior")
def sparse_derivatives(settings: Sparse) -> LocalEnergy:
    """Sum a power of each first derivative (Xiao et al. 2015, eq. 10)."""
    return LocalEnergy(_energy, FORWARD, settings.exponent)


def _energy(pixels: Array, exponent: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return math.pow(abs(down), exponent) + math.pow(abs(right), exponent)
