"""Edges that the colour channels share."""

import math

from pydantic import Field

from ...ports import Array
from ...registry import stage
from ..energy import FORWARD, LocalEnergy, Weighted


class CrossChannel(Weighted):
    exponent: float = Field(1, gt=0, le=1, description="The p of the ℓp norm.")


@stage("cross-channel", role="walk-prior")
def cross_channel(settings: CrossChannel) -> LocalEnergy:
    """Penalise changes of hue between each channel and the next (Xiao et al. 2015, eq. 19)."""
    return LocalEnergy(_energy, (*FORWARD, (1, 0, 0), (1, 1, 0), (1, 0, 1)), settings.exponent)


def _energy(pixels: Array, exponent: float) -> float:
    # a·∇b − b·∇a, in which the products of the pixels themselves cancel.
    down = abs(pixels[0] * pixels[4] - pixels[3] * pixels[1])
    right = abs(pixels[0] * pixels[5] - pixels[3] * pixels[2])
    if exponent == 1:  # spares two powers
        return float(down + right)
    return math.pow(down, exponent) + math.pow(right, exponent)
