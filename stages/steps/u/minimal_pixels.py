"""The u-step that also keeps the darkest pixels dark."""

from functools import partial

import numpy as np
from pydantic import Field, NonNegativeFloat

from ...model import Array, Estimate, Level, stage
from ...operators.compiled import compiled
from ...priors.l0_gradient import cartoon
from .salient_edges import SalientEdges, edge_weight

_BLOCK = 8  # it divides every canvas's sides


class MinimalPixels(SalientEdges):
    threshold: NonNegativeFloat = Field(
        0.2, description="A block's darkest pixel becomes black if it is below this."
    )


@stage("minimal-pixels", role="u-step")
def minimal_pixels(level: Level, estimate: Estimate, settings: MinimalPixels) -> Array:
    """Find a cartoon as `salient-edges` does, in which most blocks have a black pixel.

    Blur brightens the darkest pixel of every block, so this prior speaks against a blurred
    picture where edges alone do not (Wen et al. 2021).
    """
    weight = edge_weight(level, estimate, settings)
    darken = partial(_darken, threshold=np.float32(settings.threshold))
    return cartoon(level.canvas, estimate.kernels, weight, settings.penalty_growth, darken)


@compiled
def _darken(plane: Array, threshold: np.float32) -> None:
    for top in range(0, plane.shape[0], _BLOCK):
        for left in range(0, plane.shape[1], _BLOCK):
            least, row, column = plane[top, left], top, left
            for y in range(top, top + _BLOCK):
                for x in range(left, left + _BLOCK):
                    if plane[y, x] < least:
                        least, row, column = plane[y, x], y, x
            if abs(least) < threshold:
                plane[row, column] = 0
