"""The two swappable halves of an alternation, and what they are given."""

from dataclasses import dataclass

import numpy as np

from ..canvas import Canvas
from ..ports import Array
from ..registry import Step


@dataclass(frozen=True)
class Level:
    """One patch at one scale of the pyramid."""

    canvas: Canvas
    noise: Array
    """(frame): the noise's standard deviation at this scale."""
    scale: float
    """This level's size over the patch's: 1 at the finest."""
    index: int
    """0 at the coarsest level."""
    constraint: Array | None = None
    """R∆ for this level's frames and support, if the graph wires one in."""


@dataclass(frozen=True)
class Estimate:
    """The state of an alternation."""

    latent: Array
    """(c, y, x): the sharp picture on the level's canvas."""
    kernels: Array
    """(frame, c, dy, dx), odd and square. One entry along `c` serves all channels."""
    turn: int = 0
    """Alternations done at this level."""
    age: int = 0
    """Alternations done at all levels."""


class UStep(Step):
    """Gives a new `latent` for the estimate's kernels."""

    role = "u-step"

    def __call__(self, level: Level, estimate: Estimate) -> Array:
        return np.asarray(self.run(level, estimate), np.float32)


class HStep(Step):
    """Gives new `kernels` of the same shape, none negative, for the estimate's latent picture."""

    role = "h-step"

    def __call__(self, level: Level, estimate: Estimate) -> Array:
        return np.asarray(self.run(level, estimate), np.float32)
