"""The slots that a graph fills with steps, and what the steps are given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..operators.arrays import Array
from ..operators.canvas import Canvas
from ..operators.derivatives import edge_strength
from .patch import Patch
from .registry import Step


@dataclass(frozen=True)
class Level:
    """One patch at one scale of the pyramid."""

    canvas: Canvas
    """Before each iteration, its unknown pixels are set to their likeliest values."""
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
        """The typical squared gradient at strong edges."""
        return edge_strength(self.canvas.observed, self.canvas.known)

    @property
    def below_noise(self) -> bool:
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
    """The released name of `iteration`."""
    age: int = 0
    """The released name of `total_iterations`."""

    iteration = property(lambda self: self.turn, doc="Iterations done at this level.")
    total_iterations = property(lambda self: self.age, doc="Iterations done at all levels.")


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


class NoiseModel(Step):
    """Fits the noise of one channel, on sample blocks (block, y, x) and their valid pixels.

    It gives the variance as a polynomial in the blocks' values, constant term first.
    """

    role = "noise-model"

    def __call__(self, blocks: Array, valid: Array) -> Array:
        return np.asarray(self.run(blocks, valid), float)


class Refit(Step):
    """Gives kernels (frame, 1, dy, dx) for a patch, from a start that is nearly right."""

    role = "refit"

    def __call__(self, patch: Patch, start: Array) -> Array:
        return np.asarray(self.run(patch, start))
