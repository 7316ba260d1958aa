"""Sparse second derivatives."""

import math

from ...ports import Array
from ...registry import stage
from ..energy import CROSS, LocalEnergy, Sparse


@stage("sparse-curvature", role="walk-prior")
def sparse_curvature(settings: Sparse) -> LocalEnergy:
    """Sum a power of each second derivative (Xiao et al. 2015, eq. 12)."""
    return LocalEnergy(_energy, (*CROSS, (0, 1, 1)), settings.exponent)


def _energy(pixels: Array, exponent: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    yy, xx = abs(down + pixels[3] - pixels[0]), abs(right + pixels[4] - pixels[0])
    xy = abs(pixels[5] - pixels[2] - down)
    if exponent == 1:  # spares three powers
        return float(yy + 2 * xy + xx)
    return math.pow(yy, exponent) + 2 * math.pow(xy, exponent) + math.pow(xx, exponent)
