"""The picture that marks pixels to ignore."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.model import Array, Source
from .axes import unnamed
from .items import Item, expand
from .pictures import open_picture
from .stack import Stack


@dataclass(frozen=True)
class MaskSource:
    """One where any channel of the picture is marked and not transparent, else zero."""

    picture: Source
    alpha: Source | None
    tolerance: int

    @property
    def name(self) -> str:
        return self.picture.name

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.picture.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint8)

    def read(self, rows: slice, columns: slice) -> Array:
        values = self.picture.read(rows, columns)
        marked = values > self.tolerance if self.tolerance else values != 0
        if self.alpha is not None:
            marked &= self.alpha.read(rows, columns) != 0
        return np.asarray(marked.any(axis=0, keepdims=True), np.uint8)


def open_mask(item: Item, stack: Stack) -> Source:
    """A mask (1, y, x) of the frames' size, which is not zero on the pixels to ignore."""
    first, *others = expand([item])
    picture = open_picture(first, "the array")
    if others or picture.frame_count > 1 or unnamed(picture.raster):
        raise InputError(f"The mask, {picture.name}, must be one picture and not a stack.")
    _, rows, columns = picture.shape
    for frame in stack.sources:
        if frame.shape[1:] != (rows, columns):
            raise InputError(
                f"The mask, {picture.name}, is {columns} × {rows} pixels, but {frame.name} is "
                f"{frame.shape[2]} × {frame.shape[1]}."
            )
    # JPEG leaves a faint ripple around every mark.
    lossy = picture.name.lower().endswith((".jpg", ".jpeg"))
    return MaskSource(picture.frames()[0], picture.alpha(), tolerance=64 if lossy else 0)
