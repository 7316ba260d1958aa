"""Placing boxes on a picture, to look at one of any size in bounded time and memory."""

import numpy as np

from .arrays import Array

Box = tuple[slice, slice]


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


def grown(box: Box, margin: int, shape: tuple[int, ...]) -> Box:
    """A box with `margin` more pixels on each side, as far as the picture reaches."""
    rows, columns = (
        slice(max(span.start - margin, 0), min(span.stop + margin, length))
        for span, length in zip(box, shape[-2:], strict=True)
    )
    return rows, columns


def overlap(first: Box, second: Box) -> Box | None:
    """The pixels that two boxes share, if any."""
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop))
        for a, b in zip(first, second, strict=True)
    )
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


def relative(box: Box, outer: Box) -> Box:
    """A box counted from the corner of `outer`."""
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )
    return rows, columns
