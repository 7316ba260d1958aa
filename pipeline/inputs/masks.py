"""The picture that marks pixels to ignore."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.model import Array, Source
from .axes import unnamed
from .items import Item, expand
from .pictures import Picture, open_picture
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


@dataclass(frozen=True)
class PlaneMasks:
    """A mask for each of a stack's folded channels."""

    masks: tuple[MaskSource, ...]

    @property
    def name(self) -> str:
        return self.masks[0].name

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.masks), *self.masks[0].shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.masks[0].dtype

    def read(self, rows: slice, columns: slice) -> Array:
        return np.concatenate([mask.read(rows, columns) for mask in self.masks])

    def channels(self, start: int, stop: int) -> "PlaneMasks":
        return PlaneMasks(self.masks[start:stop])


def open_mask(item: Item, stack: Stack) -> MaskSource:
    """A mask (1, y, x) of the frames' size, which is not zero on the pixels to ignore."""
    return _checked(*_opened(item, stack), stack)


def open_plane_masks(item: Item, stack: Stack) -> PlaneMasks | None:
    """The same for each plane, if it has as many as the stack."""
    picture, alone = _opened(item, stack)
    planes, whole = stack.metadata.planes, _checked(picture, alone, stack)
    if picture.raster.metadata.planes != planes:
        return None
    source, own, each = picture.frames()[0], picture.shape[0] // planes, stack.shape[0] // planes
    masks = [replace(whole, picture=source.channels(z * own, (z + 1) * own)) for z in range(planes)]
    return PlaneMasks(tuple(mask for mask in masks for _ in range(each)))


def _opened(item: Item, stack: Stack) -> tuple[Picture, bool]:
    first, *others = expand([item])
    picture = open_picture(first, "the array")
    pages = [picture.raster.shape[k] for k in unnamed(picture.raster)]
    return picture.naming_the_rest("z") if pages == [stack.metadata.planes] else picture, not others


def _checked(picture: Picture, alone: bool, stack: Stack) -> MaskSource:
    if not alone or picture.frame_count > 1 or unnamed(picture.raster):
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
