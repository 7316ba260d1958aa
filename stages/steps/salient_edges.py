"""The u-step that keeps only the salient edges."""

from functools import partial

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ..model import Array, Estimate, Level, Parameters, stage
from ..operators.compiled import compiled
from ..operators.kernels import extent
from ..priors.l0_gradient import cartoon

_TYPICAL_EDGE = 0.02  # the squared gradient of a typical photograph's strong edges
_SMALL_BLUR = 7  # pixels; the weight falls for wider blurs


class SalientEdges(Parameters):
    weight: PositiveFloat = Field(
        0.012, description="Regularisation weight in the first iteration."
    )
    decay: float = Field(1.2, ge=1, description="Each iteration divides the weight by this.")
    min_weight: PositiveFloat = Field(
        1e-4, description="The lowest weight, if the noise allows it."
    )
    penalty_growth: float = Field(
        2, gt=1, description="Growth of the splitting's penalty per step; more leaves softer edges."
    )


@stage("salient-edges", role="u-step")
def salient_edges(level: Level, estimate: Estimate, settings: SalientEdges) -> Array:
    """Find a cartoon (a piecewise constant picture) under an ℓ0 penalty on its gradient.

    The weight follows the patch's contrast, and falls as the blur widens, since a wide blur
    weakens the evidence for each edge.
    """
    weight = edge_weight(level, estimate, settings)
    return cartoon(level.canvas, estimate.kernels, weight, settings.penalty_growth)


def edge_weight(level: Level, estimate: Estimate, settings: SalientEdges) -> float:
    """The ℓ0 weight of this iteration. It never falls to where noise would count as edges."""
    widening = extent(estimate.kernels, lost=0.03) / _SMALL_BLUR
    weight = settings.weight * level.contrast / _TYPICAL_EDGE / max(widening, 1) ** 0.75
    floor = max(settings.min_weight, 4 * float(np.mean(level.noise**2)))
    return float(max(weight / settings.decay**estimate.iteration, floor))


_BLOCK = 8  # it divides every canvas's sides


class MinimalPixels(SalientEdges):
    threshold: NonNegativeFloat = Field(
        0.2, description="A block's darkest pixel becomes black if it is below this."
    )


@stage("minimal-pixels", role="u-step")
def minimal_pixels(level: Level, estimate: Estimate, settings: MinimalPixels) -> Array:
    """Find a cartoon as `salient-edges` does, in which most blocks have a black pixel.

    Blur brightens the darkest pixel of every block, so this prior penalises a blurred
    picture where the count of edges does not (Wen et al. 2021).
    """
    weight = edge_weight(level, estimate, settings)
    darken = partial(_darken, threshold=np.float32(settings.threshold))
    return cartoon(level.canvas, estimate.kernels, weight, settings.penalty_growth, darken)


@compiled
def _darken(plane: Array, threshold: np.float32) -> None:
    """Set each block's darkest pixel to 0, in place, if it is within `threshold` of 0."""
    for top in range(0, plane.shape[0], _BLOCK):
        for left in range(0, plane.shape[1], _BLOCK):
            least, row, column = plane[top, left], top, left
            for y in range(top, top + _BLOCK):
                for x in range(left, left + _BLOCK):
                    if plane[y, x] < least:
                        least, row, column = plane[y, x], y, x
            if abs(least) < threshold:
                plane[row, column] = 0
