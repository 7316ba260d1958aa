"""The random walk's priors on kernels. Each is one local energy, and none knows the solver."""

import math

from pydantic import Field, PositiveFloat

from ..model import Array, stage
from ..walk.energy import CROSS, HERE, LocalEnergy, Sparse, Weighted


@stage("smoothness", role="walk-prior")
def smoothness(settings: Weighted) -> LocalEnergy:
    """Sum the squared Laplacian (Xiao et al. 2015, eq. 16)."""
    return LocalEnergy(_smoothness, CROSS)


def _smoothness(pixels: Array, _: float) -> float:
    laplacian = pixels[1] + pixels[2] + pixels[3] + pixels[4] - 4 * pixels[0]
    return float(laplacian * laplacian)


@stage("sparsity", role="walk-prior")
def sparsity(settings: Sparse) -> LocalEnergy:
    """Sum a power of each pixel (Xiao et al. 2015, eq. 17)."""
    return LocalEnergy(_sparsity, HERE, settings.exponent)


def _sparsity(pixels: Array, exponent: float) -> float:
    return math.pow(abs(pixels[0]), exponent)


class Continuity(Weighted):
    contrast: PositiveFloat = Field(0.01, description="Larger differences count as edges.")


@stage("continuity", role="walk-prior")
def continuity(settings: Continuity) -> LocalEnergy:
    """Sum the squared change that anisotropic diffusion makes (Xiao et al. 2015, eq. 18).

    The paper leaves the filter open: it is one step of Perona and Malik's, of size ¼.
    """
    return LocalEnergy(_continuity, CROSS, settings.contrast)


def _continuity(pixels: Array, contrast: float) -> float:
    flow = 0.0
    for neighbour in range(1, 5):
        difference = pixels[neighbour] - pixels[0]
        flow += difference / (1 + (difference / contrast) ** 2) / 4
    return flow * flow
