"""What the tiles report beside their pixels: counts of bad pixels, and a map of the strength."""

from dataclasses import dataclass, field
from math import prod
from typing import Any, Self

import numpy as np

from ..stages.model import Array
from ..stages.model.validity import ABSENT, DEFECT
from ..stages.operators.arrays import Shape
from ..stages.operators.boxes import Box

MAP_SIDE = 128
"""The maps divide a picture into square cells, at most this many along a side."""
FULL_STRENGTH = 255
"""Strengths are summed as whole numbers, so that the order of the tiles does not matter."""


@dataclass
class TileStats:
    """The sums for one tile or for many. They convert to JSON and back."""

    defects: int = 0
    absent: int = 0
    cut_off: int = 0
    light_lost: bool = False
    """Whether the sample type cut off more than the overshoot of edges."""
    cells: list[list[int]] = field(default_factory=list)
    """The row, column and state of each cell in which pixels were left out."""
    strength: dict[str, int] = field(default_factory=dict)
    """By the number of each cell, the sum of the strength over its pixels."""

    def add(self, other: Self) -> None:
        self.defects += other.defects
        self.absent += other.absent
        self.cut_off += other.cut_off
        self.light_lost |= other.light_lost
        if other.cells:
            self.cells = np.unique(self.cells + other.cells, axis=0).tolist()
        for number, total in other.strength.items():
            self.strength[number] = self.strength.get(number, 0) + total

    def count_states(self, states: Array, box: Box, cell: int) -> None:
        """Count one frame's states (c, y, x) in a box."""
        worst = states.max(0)
        self.defects += int((worst == DEFECT).sum())
        self.absent += int((worst == ABSENT).sum())
        for state in (DEFECT, ABSENT):
            y, x = (at + s.start for at, s in zip(np.nonzero(worst == state), box, strict=True))
            for number in np.unique(y // cell * MAP_SIDE + x // cell).tolist():
                self.cells.append([*divmod(number, MAP_SIDE), state])

    def sum_strength(self, strength: Array, box: Box, cell: int, planes: int) -> None:
        """Sum the strength (y, x) in a box by cell, for so many planes."""
        sums, numbers = np.rint(FULL_STRENGTH * strength).astype(np.uint8), []
        for axis, span in enumerate(box):
            cells, starts = np.unique(np.arange(span.start, span.stop) // cell, return_index=True)
            sums = np.add.reduceat(sums, starts, axis, np.int64)
            numbers.append(cells)
        flat = np.add.outer(numbers[0] * MAP_SIDE, numbers[1]).ravel().tolist()
        self.strength = dict(zip(map(str, flat), (planes * sums).ravel().tolist(), strict=True))

    def strength_map(self, shape: Shape) -> Array:
        """Each cell's mean strength, as uint8, for a result of `shape` (..., y, x)."""
        cell, sums = map_cell(shape), np.zeros(MAP_SIDE**2)
        sums[list(map(int, self.strength))] = list(self.strength.values())
        areas = np.outer(*(np.bincount(np.arange(n) // cell) for n in shape[-2:]))
        sums = sums.reshape(MAP_SIDE, -1)[: len(areas), : areas.shape[1]]
        return np.asarray(np.rint(sums / areas / prod(shape[:-2])), np.uint8)

    def for_record(self, shape: Shape) -> dict[str, Any]:
        counts = {name: value for name, value in vars(self).items() if name != "strength"}
        return counts | {"cell": map_cell(shape)}


def map_cell(shape: Shape) -> int:
    """The side of the maps' cells, for a result of `shape` (..., y, x)."""
    return -(-max(shape[-2:]) // MAP_SIDE)
