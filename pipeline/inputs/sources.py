"""Frames as the stages see them: upright windows (c, y, x) of a raster."""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import prod
from threading import Lock
from typing import Any, Self

import numpy as np

from ...stages.journal import recording
from ...stages.model import Array
from ..formats.base.limits import MAX_FRAMES
from ..formats.base.raster import Location, Raster, blaming
from .axes import length
from .opening import open_file
from .sequences import stacked

# For each EXIF orientation: transpose the stored pixels, then flip rows, then flip columns.
_TURNS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


@dataclass(frozen=True)
class Stored:
    """A file in a certain state. It pickles to little more than its path."""

    location: Location
    fingerprint: str
    others: tuple[Location, ...] = ()
    """Files that follow it along a new first axis."""


_opening = Lock()


def _reopened(stored: Stored) -> Raster:
    """One raster for all threads, so that they share what it decodes."""
    with _opening, recording():  # The user was told about the file when it was first opened.
        return _open_once(stored)


@lru_cache(maxsize=MAX_FRAMES)
def _open_once(stored: Stored) -> Raster:
    first, *others = map(open_file, (stored.location, *stored.others))
    return stacked([first, *others]) if others else first


@dataclass(frozen=True)
class RasterSource:
    """Some channels of one frame of a raster."""

    origin: Stored | Raster
    name: str
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    axes: str
    frame: int = 0
    first_channel: int = 0

    def read(self, rows: slice, columns: slice) -> Array:
        raster = _reopened(self.origin) if isinstance(self.origin, Stored) else self.origin
        transpose, flip_rows, flip_columns = _turn(raster)
        rows = _mirrored(rows, self.shape[1], flip_rows)
        columns = _mirrored(columns, self.shape[2], flip_columns)
        if transpose:
            window = self._as_stored(raster, columns, rows).swapaxes(1, 2)
        else:
            window = self._as_stored(raster, rows, columns)
        return window[:, :: -1 if flip_rows else 1, :: -1 if flip_columns else 1]

    def channels(self, start: int, stop: int) -> Self:
        shape = stop - start, *self.shape[1:]
        return replace(self, shape=shape, first_channel=self.first_channel + start)

    def _as_stored(self, raster: Raster, rows: slice, columns: slice) -> Array:
        per_plane = prod(n for a, n in zip(self.axes, raster.shape, strict=True) if a in "cs")
        plane, first = divmod(self.first_channel, per_plane)
        planes = slice(plane, plane - (first + self.shape[0]) // -per_plane)
        wanted = {"t": slice(self.frame, self.frame + 1), "z": planes, "y": rows, "x": columns}
        box = [wanted.get(a, slice(0, n)) for a, n in zip(self.axes, raster.shape, strict=True)]
        size = rows.stop - rows.start, columns.stop - columns.start
        if 0 in size:
            return np.empty((self.shape[0], *size), self.dtype)
        with blaming(self.name):
            block = raster.read(tuple(box))
        order = sorted(range(block.ndim), key=lambda k: "tzcsyx".find(self.axes[k]))
        channels = block.transpose(order).reshape(-1, *size)
        chosen = channels[first : first + self.shape[0]]
        return chosen.astype(self.dtype, copy=False)


def upright_shape(raster: Raster) -> tuple[int, int, int]:
    """Channels without alpha, rows and columns."""
    rows, columns = length(raster, "y"), length(raster, "x")
    channels = length(raster, "zcs") - raster.metadata.alpha
    return (channels, columns, rows) if _turn(raster)[0] else (channels, rows, columns)


def with_upright_sizes(raster: Raster) -> Raster:
    """A picture that lies on its side also states its pixels' height and width that way."""
    if not _turn(raster)[0]:
        return raster
    size, dpi = raster.metadata.pixel_size, raster.metadata.dpi
    metadata = raster.metadata.but(pixel_size=size and size[::-1], dpi=dpi and dpi[::-1])
    return replace(raster, metadata=metadata)


def _turn(raster: Raster) -> tuple[bool, bool, bool]:
    return _TURNS.get(raster.orientation, (False, False, False))


def _mirrored(part: slice, size: int, flip: bool) -> slice:
    start, stop, _ = part.indices(size)
    stop = max(start, stop)
    return slice(size - stop, size - start) if flip else slice(start, stop)
