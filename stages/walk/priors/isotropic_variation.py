"""Isotropic total variation."""

import math

from ...ports import Array
from ...registry import stage
from ..energy import FORWARD, LocalEnergy, Weighted


@stage("isotropic-variation", role="walk-prior")
def isotropic_variation(settings: Weighted) -> LocalEnergy:
    """Sum the gradient's length (Xiao et al. 2015, eq. 9)."""
    return LocalEnergy(_energy, FORWARD)


def _energy(pixels: Array, _: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return math.sqrt(down * down + right * right)
