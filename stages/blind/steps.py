"""The two swappable halves of an alternation, and what they are given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..canvas import Canvas
from ..fourier import gradient
from ..ports import Array
from ..registry import Step


@dataclass(frozen=True)
class Level:
    """One patch at one scale of the pyramid."""

    canvas: Canvas
    """Before each turn, its unknown pixels are set to their likeliest values."""
    noise: Array
    """(frame): the noise's standard deviation at this scale."""
    scale: float
    """This level's size over the patch's: 1 at the finest."""
    index: int
    """0 at the coarsest level."""
    constraint: Array | None = None
    """R∆ for this level's frames and support, if the graph wires one in."""

    @cached_property
    def contrast(self) -> float:
        """The typical squared gradient of the frames' strong edges."""
        known = self.canvas.known
        inside = known & np.roll(known, -1, 1) & np.roll(known, -1, 2)
        squares = np.square(gradient(self.canvas.observed)).sum(0) * inside[:, None]
        return float(np.sum(squares**2) / (np.sum(squares) + 1e-12))

    @property
    def drowned(self) -> bool:
        """Whether the edges are hardly stronger than those of noise alone, 9 times its variance."""
        return self.contrast < 11 * float(np.mean(self.noise**2))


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
