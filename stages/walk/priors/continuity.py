"""A kernel that is an unbroken trail."""

from pydantic import Field, PositiveFloat

from ...ports import Array
from ...registry import stage
from ..energy import CROSS, LocalEnergy, Weighted


class Continuity(Weighted):
    contrast: PositiveFloat = Field(0.01, description="Larger differences count as edges.")


@stage("continuity", role="walk-prior")
def continuity(settings: Continuity) -> LocalEnergy:
    """Sum the squared change that anisotropic diffusion makes (Xiao et al. 2015, eq. 18).

    The paper leaves the filter open: it is one step of Perona and Malik's, of size ¼.
    """
    return LocalEnergy(_energy, CROSS, settings.contrast)


def _energy(pixels: Array, contrast: float) -> float:
    flow = 0.0
    for neighbour in range(1, 5):
        difference = pixels[neighbour] - pixels[0]
        flow += difference / (1 + (difference / contrast) ** 2) / 4
    return flow * flow
