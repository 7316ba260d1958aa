"""The priors on images and on kernels."""

import math

from pydantic import Field, PositiveFloat

from ...model import Array, stage
from .energy import CROSS, FORWARD, HERE, LocalEnergy, Sparse, Weighted


@stage("anisotropic-variation", role="walk-prior")
def anisotropic_variation(settings: Weighted) -> LocalEnergy:
    """Sum the sizes of both first derivatives (Xiao et al. 2015, eq. 8)."""
    return LocalEnergy(_anisotropic_variation, FORWARD)


def _anisotropic_variation(pixels: Array, _: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return float(abs(down) + abs(right))


@stage("isotropic-variation", role="walk-prior")
def isotropic_variation(settings: Weighted) -> LocalEnergy:
    """Sum the gradient's length (Xiao et al. 2015, eq. 9)."""
    return LocalEnergy(_isotropic_variation, FORWARD)


def _isotropic_variation(pixels: Array, _: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return math.sqrt(down * down + right * right)


@stage("sparse-derivatives", role="walk-prior")
def sparse_derivatives(settings: Sparse) -> LocalEnergy:
    """Sum a power of each first derivative (Xiao et al. 2015, eq. 10)."""
    return LocalEnergy(_sparse_derivatives, FORWARD, settings.exponent)


def _sparse_derivatives(pixels: Array, exponent: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return math.pow(abs(down), exponent) + math.pow(abs(right), exponent)


@stage("sparse-gradient", role="walk-prior")
def sparse_gradient(settings: Sparse) -> LocalEnergy:
    """Sum a power of the gradient's length (Xiao et al. 2015, eq. 11)."""
    return LocalEnergy(_sparse_gradient, FORWARD, settings.exponent)


def _sparse_gradient(pixels: Array, exponent: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    return math.pow(math.sqrt(down * down + right * right), exponent)


@stage("sparse-curvature", role="walk-prior")
def sparse_curvature(settings: Sparse) -> LocalEnergy:
    """Sum a power of each second derivative (Xiao et al. 2015, eq. 12)."""
    return LocalEnergy(_sparse_curvature, (*CROSS, (0, 1, 1)), settings.exponent)


def _sparse_curvature(pixels: Array, exponent: float) -> float:
    down, right = pixels[1] - pixels[0], pixels[2] - pixels[0]
    yy, xx = abs(down + pixels[3] - pixels[0]), abs(right + pixels[4] - pixels[0])
    xy = abs(pixels[5] - pixels[2] - down)
    if exponent == 1:  # spares three powers
        return float(yy + 2 * xy + xx)
    return math.pow(yy, exponent) + 2 * math.pow(xy, exponent) + math.pow(xx, exponent)


class CrossChannel(Weighted):
    exponent: float = Field(1, gt=0, le=1, description="The p of the ℓp norm.")


@stage("cross-channel", role="walk-prior")
def cross_channel(settings: CrossChannel) -> LocalEnergy:
    """Penalise changes of hue between each channel and the next (Xiao et al. 2015, eq. 19)."""
    return LocalEnergy(
        _cross_channel, (*FORWARD, (1, 0, 0), (1, 1, 0), (1, 0, 1)), settings.exponent
    )


def _cross_channel(pixels: Array, exponent: float) -> float:
    # a·∇b − b·∇a, in which the products of the pixels themselves cancel.
    down = abs(pixels[0] * pixels[4] - pixels[3] * pixels[1])
    right = abs(pixels[0] * pixels[5] - pixels[3] * pixels[2])
    if exponent == 1:  # spares two powers
        return float(down + right)
    return math.pow(down, exponent) + math.pow(right, exponent)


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
