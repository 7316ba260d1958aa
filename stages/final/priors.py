"""The slot for the final pass's prior."""

from collections.abc import Callable
from dataclasses import dataclass

from ..ports import Array
from ..registry import Step


@dataclass(frozen=True)
class Problem:
    """What a prior may know of the window that it is to regularise."""

    shape: tuple[int, int, int]
    """The canvas's channels, rows and columns."""
    origin: tuple[int, int]
    """The picture's row and column at the canvas's corner."""
    colour: bool
    noise: float
    """The noise's standard deviation in the frames' weighted mean."""
    turns: int


@dataclass(frozen=True)
class Pull:
    """A quadratic stand-in for the prior: `(HᵀH + stiffness) u = Hᵀg + force`."""

    stiffness: Array | float
    """A number, or a spectrum."""
    force: Array


Regulariser = Callable[[Array, int], Pull]
"""Takes the current picture (c, y, x) and the number of the turn."""


class Prior(Step):
    """Gives the regulariser for one window, which may keep state between turns."""

    role = "prior"

    def __call__(self, problem: Problem) -> Regulariser:
        regulariser: Regulariser = self.run(problem)
        return regulariser
