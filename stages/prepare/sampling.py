"""Looking at a picture of any size in bounded time and memory: sample blocks and overviews."""

import numpy as np
from numpy.typing import ArrayLike

from ..frames import Frames
from ..ports import Array

Box = tuple[slice, slice]
_STRIP_PIXELS = 1 << 21


def spread_boxes(shape: tuple[int, ...], side: int, count: int, overlap: float = 0) -> list[Box]:
    """Up to `count` × `count` boxes spread evenly over a picture, row by row.

    Neighbours share at most the fraction `overlap` of their side.
    """
    rows, columns = (_spread(length, min(side, length), count, overlap) for length in shape[-2:])
    return [(y, x) for y in rows for x in columns]


def _spread(length: int, side: int, count: int, overlap: float) -> list[slice]:
    count = min(count, 1 + int((length - side) / (side * (1 - overlap))))
    starts = np.linspace(0, length - side, count) if count > 1 else [(length - side) / 2]
    return [slice(int(start), int(start) + side) for start in starts]


def box_around(centre: Array, side: int, shape: tuple[int, ...]) -> Box:
    """A box of `side` pixels or the picture's size, moved inside the picture."""
    sides = np.minimum(side, shape[-2:])
    top, left = (
        np.clip(np.round(centre - (sides - 1) / 2), 0, shape[-2:] - sides).astype(int).tolist()
    )
    return slice(top, top + int(sides[0])), slice(left, left + int(sides[1]))


def centre_of(box: Box) -> Array:
    return np.array([(span.start + span.stop - 1) / 2 for span in box])


def binned(pixels: ArrayLike, factor: int) -> Array:
    """Means of `factor` × `factor` pixels, over the last two axes; a remainder is dropped."""
    pixels = np.asarray(pixels)
    rows, columns = (length // factor for length in pixels.shape[-2:])
    lines = np.zeros((*pixels.shape[:-2], rows, columns * factor), np.float32)
    for start in range(factor):
        lines += pixels[..., start : rows * factor : factor, : columns * factor]
    means = np.zeros((*pixels.shape[:-2], rows, columns), np.float32)
    for start in range(factor):
        means += lines[..., start::factor]
    return means / factor**2


def overview(frames: Frames, frame: int, box: Box, factor: int) -> tuple[Array, Array]:
    """A frame's grey values in `box`, binned, and where they are known. It is read in strips."""
    rows, columns = box
    height = factor * max(1, _STRIP_PIXELS // (factor * (columns.stop - columns.start)))
    values, knowns = [], []
    for top in range(rows.start, rows.stop - factor + 1, height):
        value, known = frames.read(frame, slice(top, min(top + height, rows.stop)), columns)
        values.append(binned(value, factor).mean(0))
        knowns.append(
            np.ones(values[-1].shape, bool) if known.all() else binned(known, factor) > 0.5
        )
    return np.concatenate(values), np.concatenate(knowns)
