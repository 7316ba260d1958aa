"""A sparse kernel."""

import math

from ...ports import Array
from ...registry import stage
from ..energy import HERE, LocalEnergy, Sparse


@stage("sparsity", role="walk-prior")
def sparsity(settings: Sparse) -> LocalEnergy:
    """Sum a power of each pixel (Xiao et al. 2015, eq. 17)."""
    return LocalEnergy(_energy, HERE, settings.exponent)


def _energy(pixels: Array, exponent: float) -> float:
    return math.pow(abs(pixels[0]), exponent)
