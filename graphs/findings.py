"""What the tiles' tasks count beside their pixels: those left out, and those that were cut off."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ..stages.model import Array
from ..stages.model.validity import ABSENT, DEFECT
from ..stages.operators.arrays import Shape
from .tiling import Region

_MAP_SIDE = 128


@dataclass
class Findings:
    """Counts of samples, for one tile or added up. It converts to JSON and back."""

    defects: int = 0
    absent: int = 0
    cut_off: int = 0
    light_lost: bool = False
    """Whether more was cut off than the overshoot of edges."""
    cells: list[list[int]] = field(default_factory=list)
    """The row, column and state of each square of `map_cell` pixels that has pixels left out."""

    def add(self, other: Self) -> None:
        self.defects += other.defects
        self.absent += other.absent
        self.cut_off += other.cut_off
        self.light_lost |= other.light_lost
        if other.cells:
            self.cells = np.unique(self.cells + other.cells, axis=0).tolist()

    def note(self, states: Array, region: Region, cell: int) -> None:
        """Count one frame's states (c, y, x) in a region."""
        worst = states.max(0)
        self.defects += int((worst == DEFECT).sum())
        self.absent += int((worst == ABSENT).sum())
        for state in (DEFECT, ABSENT):
            y, x = (
                at + span.start for at, span in zip(np.nonzero(worst == state), region, strict=True)
            )
            for number in np.unique(y // cell * _MAP_SIDE + x // cell).tolist():
                self.cells.append([*divmod(number, _MAP_SIDE), state])


def map_cell(shape: Shape) -> int:
    return -(-max(shape) // _MAP_SIDE)
