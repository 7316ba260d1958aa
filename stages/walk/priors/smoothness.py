"""A smooth kernel."""

from ...ports import Array
from ...registry import stage
from ..energy import CROSS, LocalEnergy, Weighted


@stage("smoothness", role="walk-prior")
def smoothness(settings: Weighted) -> LocalEnergy:
    """Sum the squared Laplacian (Xiao et al. 2015, eq. 16)."""
    return LocalEnergy(_energy, CROSS)


def _energy(pixels: Array, _: float) -> float:
    laplacian = pixels[1] + pixels[2] + pixels[3] + pixels[4] - 4 * pixels[0]
    return float(laplacian * laplacian)
