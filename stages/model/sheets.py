"""Many planes or time points side by side, so that what measures a picture can measure them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import numpy as np

from ..operators.arrays import Array
from .inputs import Inputs, Source
from .ports import focal_planes

_GOLDEN = (5**0.5 - 1) / 2
_MOST_PER_SIDE = 5  # as many as the blocks that are sampled, so each lies on another picture


@dataclass(frozen=True)
class Sheet:
    """A source that is a grid of pictures of one size."""

    grid: tuple[tuple[Source, ...], ...]

    @property
    def name(self) -> str:
        return self.grid[0][0].name

    @property
    def shape(self) -> tuple[int, int, int]:
        channels, rows, columns = self.grid[0][0].shape
        return channels, rows * len(self.grid), columns * len(self.grid[0])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.grid[0][0].dtype

    def read(self, rows: slice, columns: slice) -> Array:
        _, height, width = self.grid[0][0].shape
        down, across = _pieces(rows, height), _pieces(columns, width)
        return np.block([[self.grid[i][j].read(y, x) for j, x in across] for i, y in down])


def spread_numbers(count: int) -> list[list[int]]:
    """A grid of distinct numbers from all over `range(count)`, which runs in no order of theirs."""
    rows = min(isqrt(count), _MOST_PER_SIDE)
    columns = min(count // rows, _MOST_PER_SIDE)
    even = np.linspace(0, count - 1, rows * columns).round().astype(int)
    return list(np.random.default_rng(0).permutation(even).reshape(rows, columns).tolist())


def as_sheets(grid: Sequence[Sequence[Inputs]]) -> Inputs:
    """A grid of flat inputs as one."""

    def sheet(pick: Any) -> Sheet:
        return Sheet(tuple(tuple(map(pick, row)) for row in grid))

    first = grid[0][0]
    return replace(
        first,
        sources=tuple(sheet(lambda one, k=k: one.sources[k]) for k in range(len(first.sources))),
        mask=first.mask and sheet(lambda one: one.mask),
        alphas=tuple(
            alpha and sheet(lambda one, k=k: one.alphas[k]) for k, alpha in enumerate(first.alphas)
        ),
        psfs=None if first.psfs is None else focal_planes(first.psfs),
    )


def for_measuring(inputs: Inputs) -> Inputs:
    """Flat inputs that show all of the recording."""
    times, planes = len(inputs.times), inputs.volumes.planes if inputs.volumes else 0
    if not times and not planes:
        return inputs

    def picture(number: int) -> Inputs:
        # A golden step through time, so that no plane is always seen at the same moment.
        point = (
            inputs.at(int(number * _GOLDEN % 1 * times) if planes else number) if times else inputs
        )
        return point.slab(slice(number, number + 1)) if planes else point

    return as_sheets([list(map(picture, row)) for row in spread_numbers(planes or times)])


def _pieces(span: slice, side: int) -> list[tuple[int, slice]]:
    """The pictures that a span crosses, and its part in each."""
    numbers = range(span.start // side, (span.stop - 1) // side + 1)
    return [
        (k, slice(max(span.start - k * side, 0), min(span.stop - k * side, side))) for k in numbers
    ]
