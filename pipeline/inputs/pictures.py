"""One opened input, whether it is a file or an array."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import recording
from ..formats.base.arrays import open_array
from ..formats.base.raster import Location, Raster
from .axes import length, named, relabelled, unnamed
from .fingerprints import fingerprint
from .opening import open_file
from .sequences import members, stacked
from .sources import RasterSource, Stored, upright_shape, with_upright_sizes


@dataclass(frozen=True)
class Outline:
    """How an input is stored."""

    name: str
    format: str
    axes: tuple[tuple[str, int], ...]
    """Letters and lengths, with rows and columns as they are once the picture is upright."""


@dataclass(frozen=True)
class Picture:
    """A raster whose rows and columns are known, and the way to open it in another process."""

    name: str
    raster: Raster
    origin: Stored | Raster
    fingerprint: str

    @property
    def frame_count(self) -> int:
        return length(self.raster, "t")

    @property
    def shape(self) -> tuple[int, int, int]:
        return upright_shape(self.raster)

    @property
    def outline(self) -> Outline:
        upright = dict(zip("yx", self.shape[1:], strict=True))
        axes = zip(self.raster.axes, self.raster.shape, strict=True)
        return Outline(
            self.name, self.raster.format, tuple((a, upright.get(a, n)) for a, n in axes)
        )

    def naming_the_rest(self, letter: str) -> "Picture":
        """Give its one unnamed dimension a letter."""
        (position,) = unnamed(self.raster)
        axes = self.raster.axes.replace("t", "?") if letter == "t" else self.raster.axes
        return replace(
            self, raster=relabelled(self.raster, axes[:position] + letter + axes[position + 1 :])
        )

    def frames(self) -> list[RasterSource]:
        dtype, count = _sample_type(self.raster.dtype, self.name), self.frame_count
        names = [f"{self.name}, frame {k + 1}" for k in range(count)] if count > 1 else [self.name]
        return [
            RasterSource(self.origin, name, self.shape, dtype, self.raster.axes, frame)
            for frame, name in enumerate(names)
        ]

    def alpha(self, frame: int = 0) -> RasterSource | None:
        if not self.raster.metadata.alpha:
            return None
        channels, rows, columns = self.shape
        return replace(self.frames()[frame], shape=(1, rows, columns), first_channel=channels)


def open_picture(entry: Any, array_name: str, axes: str | None = None) -> Picture:
    """Read the header of a location, or look at an array."""
    if isinstance(entry, Location):
        stored = Stored(entry, fingerprint(entry))
        raster = with_upright_sizes(named(open_file(entry), entry.name, axes))
        return Picture(entry.name, raster, stored, stored.fingerprint)
    raster = open_array(entry, array_name)
    return Picture(array_name, named(raster, array_name, axes), raster, fingerprint(entry))


def open_sequence(entries: list[Any], axes: str | None) -> Picture | None:
    """Files as one picture, if `axes` has a first letter more than they have dimensions."""
    letters = (axes or "").strip()
    if len(entries) < 2 or not letters or not all(isinstance(e, Location) for e in entries):
        return None
    with recording():
        ends = [open_file(entries[k]).shape for k in (0, len(entries) // 2, -1)]
    if not any(len(letters) == len(shape) + 1 for shape in ends):
        return None
    files = members({entry: open_file(entry) for entry in entries})
    (first, *others), whole = files, stacked(list(files.values()))
    if not others:
        return None
    name = f"{first.name} to {others[-1].path.name}"
    whole = replace(whole, companions=tuple(place.path for place in others))
    stored = Stored(first, " ".join(map(fingerprint, files)), tuple(others))
    return Picture(name, with_upright_sizes(named(whole, name, axes)), stored, fingerprint(first))


def _sample_type(dtype: np.dtype[Any], name: str) -> np.dtype[Any]:
    if dtype.kind not in "buif":
        raise InputError(f"{name} holds samples of type {dtype}; a picture needs real numbers.")
    return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")
