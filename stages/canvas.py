"""Laying frames on the periodic canvas that all solvers work on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .fourier import fast_length
from .ports import Array


@dataclass(frozen=True)
class Canvas:
    """Frames in the top left corner of a periodic canvas."""

    observed: Array
    """(frame, c, y, x), float32. The surround holds a smooth guess, which no solver must trust."""
    known: Array
    """(frame, y, x), bool. False in the surround and where a frame has no say."""
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.observed.shape[-2], self.observed.shape[-1]

    @cached_property
    def has_holes(self) -> bool:
        """Whether any frame lacks more than whole rows and columns along its edges."""
        for known in self.known:
            rows, columns = (np.flatnonzero(known.any(axis)) for axis in (1, 0))
            if (
                not len(rows)
                or not known[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].all()
            ):
                return True
        return False

    def crop(self, pixels: Array) -> Array:
        """The part of a canvas-sized array that the frames lie on."""
        return pixels[..., : self.rows, : self.columns]


def lay_out(value: Array, known: Array, padding: int | tuple[int, int]) -> Canvas:
    """Lay frames (frame, c, y, x) on a canvas at least `padding` larger along each axis."""
    rows, columns = value.shape[-2:]
    shape = [fast_length(int(side)) for side in np.add((rows, columns), padding)]
    observed = np.empty((*value.shape[:-2], *shape), np.float32)
    observed[..., :rows, :columns] = value
    _bridge(observed[..., :rows, :], columns)
    _bridge(observed.swapaxes(-1, -2), rows)
    seen = np.zeros((len(known), *shape), bool)
    seen[:, :rows, :columns] = known
    return Canvas(observed, seen, rows, columns)


def _bridge(lines: Array, length: int) -> None:
    """Fill each line beyond `length` with a smooth step from its last value to its first."""
    gap = lines.shape[-1] - length
    ramp = np.sin(np.linspace(0, np.pi / 2, gap + 2, dtype=np.float32)[1:-1]) ** 2
    first, last = lines[..., :1], lines[..., length - 1 : length]
    lines[..., length:] = last + (first - last) * ramp
