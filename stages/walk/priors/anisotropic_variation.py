"""Anisotropic total variation."""

from ...ports import Array
from ...registry import stage
from ..energy import FORWARD, LocalEnergy, Weighted


@stage("anisotropic-variation", role="walk-prior")
def anisotropic_variation(settings: Weighted) -> LocalEnergy:
    """Sum the sizes of both first derivatives (Xiao et al. 2015, eq. 8)."""
    return LocalEnergy(_energy, FORWARD)


def _energy(pixels: Array, _: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return float(abs(down) + abs(right))
