"""`--region`: the rows and columns of a result that is only a crop."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.model import Array
from ...stages.model.inputs import Layered
from ..formats.base.cropping import cropped
from .stack import Stack

Bounds = tuple[tuple[int, int | None], ...]
"""The start and the stop along y and along x."""


def parse_region(given: Any) -> Bounds | None:
    if given is None:
        return None
    text = given
    if isinstance(given, tuple | list) and all(isinstance(s, slice) and not s.step for s in given):
        text = ",".join(f"{s.start or 0}:{'' if s.stop is None else s.stop}" for s in given)
    span = r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*"
    if not (found := re.fullmatch(f"{span},{span}", str(text))):
        raise InputError(f'--region takes rows and columns as in 0:1000,500:1500, not "{given}".')
    return tuple((int(found[k] or 0), int(found[k + 1]) if found[k + 1] else None) for k in (1, 3))


def box_of(bounds: Bounds, stack: Stack) -> tuple[slice, slice]:
    """As in a slice, a stop may lie beyond the picture."""
    rows, columns = (
        slice(start, length if stop is None else min(stop, length))
        for (start, stop), length in zip(bounds, stack.shape[1:], strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(
            f"--region holds no pixel of {stack.first.name}, which has {stack.shape[1]:,} rows and "
            f"{stack.shape[2]:,} columns. The rows come first."
        )
    return rows, columns


def cropped_stack(stack: Stack, rows: slice, columns: slice) -> Stack:
    """To describe the result and to compare it with; the stages still see the whole."""
    sources = tuple(_Crop(source, rows, columns) for source in stack.sources)
    return replace(stack, sources=sources, metadata=cropped(stack.metadata, rows, columns))


@dataclass(frozen=True)
class _Crop:
    whole: Layered
    rows: slice
    columns: slice

    @property
    def name(self) -> str:
        return self.whole.name

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, columns = (span.stop - span.start for span in (self.rows, self.columns))
        return self.whole.shape[0], rows, columns

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def channels(self, start: int, stop: int) -> "_Crop":
        return replace(self, whole=self.whole.channels(start, stop))

    def read(self, rows: slice, columns: slice) -> Array:
        pairs = (rows, self.rows.start), (columns, self.columns.start)
        return self.whole.read(*(slice(span.start + at, span.stop + at) for span, at in pairs))
