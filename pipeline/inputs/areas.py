"""Parts of a picture: the rectangles of `--region` and `--within`, and masks."""

import re
import reprlib
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.model import Array, Source
from ...stages.model.source import Block
from ...stages.model.within import Within
from ...stages.operators.boxes import Box, overlap, relative
from ..formats.base.raster import extent
from .axes import unnamed
from .frames import FrameSet
from .items import Item, expand
from .pictures import open_picture, split_alpha

Bounds = tuple[tuple[int, int | None], ...]
"""The start and the stop along y and along x."""

_JPEG_RIPPLE = 64
"""JPEG leaves a ripple of less than this around every mark."""
_BLOCK_SIDE = 2048
_SPAN = r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*"


def is_rectangle(given: Any) -> bool:
    """Whether a value of `--within` is meant as rows and columns, and not as a mask."""
    if isinstance(given, str):
        return bool(re.search("[:,]", given) and re.fullmatch(r"[-+.\d\s:,;()[\]]+", given))
    return isinstance(given, tuple | list | slice)


def parse_rectangle(given: Any, flag: str) -> Bounds:
    text = given
    if isinstance(given, tuple | list) and all(isinstance(s, slice) and not s.step for s in given):
        text = ",".join(f"{s.start or 0}:{'' if s.stop is None else s.stop}" for s in given)
    if not (found := re.fullmatch(f"{_SPAN},{_SPAN}", str(text))):
        shown = f'"{text}"' if isinstance(text, str) else reprlib.repr(given)
        raise InputError(
            f"{flag} takes rows and columns as in 0:1000,500:1500, with no negative number and no "
            f"other axis, not {shown}."
        )
    return tuple((int(found[k] or 0), int(found[k + 1]) if found[k + 1] else None) for k in (1, 3))


def box_of(bounds: Bounds, frame: Source, flag: str) -> Box:
    """The rectangle on a frame. As in a slice, a stop may lie beyond the picture."""
    rows, columns = (
        slice(start, length if stop is None else min(stop, length))
        for (start, stop), length in zip(bounds, frame.shape[1:], strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(
            f"{flag} holds no pixel of {frame.name}, which has {frame.shape[1]:,} rows "
            f"and {frame.shape[2]:,} columns. The rows come first."
        )
    return rows, columns


def open_within(given: "Bounds | Item", frames: FrameSet) -> Within:
    if isinstance(given, tuple):
        box, *_ = (box_of(given, frame, "--within") for frame in frames.sources)
        mask = Source.lazy(partial(_read_rectangle, box), frames.shape[1:], np.dtype(np.uint8))
        return Within(box, mask)
    mask = open_mask(given, "--within", frames)
    return Within(_bounding_box(mask), mask)


def open_mask(item: Item, flag: str, frames: FrameSet, in_3d: bool = False) -> Source:
    """One channel that is 1 where any channel of a picture is neither zero nor transparent.

    It keeps its planes if the frames are restored `in_3d` and have as many. Otherwise a mark in
    any plane counts.
    """
    first, *others = expand([item])
    picture, planes = open_picture(first, flag), frames.sizes["z"]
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


def with_outside(mask: Source | None, within: Within) -> Source:
    """The pixels to ignore: those of `mask`, and those outside the part."""
    part = within.mask
    if mask is None:
        return part.derived(partial(_read_outside, part, None))
    return mask.derived(partial(_read_outside, part, mask))


def _bounding_box(mask: Source) -> Box:
    """The smallest rectangle around the marks. The mask is read block by block."""
    rows, columns = (np.zeros(n, bool) for n in mask.shape[1:])
    for corner in product(*(range(0, n, _BLOCK_SIDE) for n in mask.shape[1:])):
        down, across = (slice(start, start + _BLOCK_SIDE) for start in corner)
        marks = mask.read(down, across)[0]
        rows[down] |= marks.any(1)
        columns[across] |= marks.any(0)
    if not rows.any():
        raise InputError(
            f"The mask, {mask.name}, marks no pixel. Paint the part to restore in white."
        )
    down, across = (slice(int(m.argmax()), len(m) - int(m[::-1].argmax())) for m in (rows, columns))
    return down, across


def _read_rectangle(box: Box, block: Block) -> Array:
    marks, window = np.zeros(extent(block), np.uint8), (block[3], block[4])
    if shared := overlap(box, window):
        marks[..., *relative(shared, window)] = 1
    return marks


def _read_outside(part: Source, mask: Source | None, block: Block) -> Array:
    outside = np.asarray(part.read(*block[3:]) == 0, np.uint8)[None, None]
    return outside | mask.load(block) if mask else outside


def _read_marks(marks: Source, alpha: Source | None, tolerance: int, block: Block) -> Array:
    block = *block[:2], slice(None), *block[3:]
    values = marks.load(block)
    marked = values > tolerance if tolerance else values != 0
    if alpha:
        marked &= alpha.load(block) != 0
    return np.asarray(marked.any(axis=2, keepdims=True), np.uint8)
