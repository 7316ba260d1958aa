"""Pictures that mark pixels, such as those to ignore."""

from functools import partial

import numpy as np

from ...stages.errors import InputError
from ...stages.model import Array, Source
from ...stages.model.source import Block
from .axes import unnamed
from .frames import FrameSet
from .items import Item, expand
from .pictures import open_picture, split_alpha

_JPEG_RIPPLE = 64
"""JPEG leaves a ripple of less than this around every mark."""


def open_mask(item: Item, frames: FrameSet, in_3d: bool = False) -> Source:
    """One channel that is 1 where any channel of a picture is neither zero nor transparent.

    It keeps its planes if the frames are restored `in_3d` and have as many. Otherwise a mark in
    any plane counts.
    """
    first, *others = expand([item])
    picture, planes = open_picture(first, "the array"), frames.sizes["z"]
    if [picture.raster.shape[k] for k in unnamed(picture.raster)] == [planes]:
        picture = picture.with_unnamed_axis("z")
    if others or picture.sizes["t"] > 1 or unnamed(picture.raster):
        raise InputError(f"The mask, {picture.name}, must be one picture and not a stack.")
    _, rows, columns = picture.shape
    for frame in frames.sources:
        if frame.shape[1:] != (rows, columns):
            raise InputError(
                f"The mask, {picture.name}, is {columns} × {rows} pixels, but {frame.name} is "
                f"{frame.shape[2]} × {frame.shape[1]}."
            )
    marks, alpha = split_alpha(picture.source, picture.raster.metadata)
    if not (in_3d and picture.sizes["z"] == planes):
        marks = marks.planes_as_channels()
    tolerance = _JPEG_RIPPLE if picture.name.lower().endswith((".jpg", ".jpeg")) else 0
    return marks.derived(partial(_read_marks, marks, alpha, tolerance), np.uint8, c=1)


def _read_marks(marks: Source, alpha: Source | None, tolerance: int, block: Block) -> Array:
    block = *block[:2], slice(None), *block[3:]
    values = marks.load(block)
    marked = values > tolerance if tolerance else values != 0
    if alpha:
        marked &= alpha.load(block) != 0
    return np.asarray(marked.any(axis=2, keepdims=True), np.uint8)
