"""One opened input, whether a file, numbered files or an array, and its pixels as a `Source`."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from threading import Lock
from typing import Any, Self

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import collecting, notice
from ...stages.model import Array, Source
from ...stages.model.source import Block
from ..formats.base.arrays import open_array
from ..formats.base.limits import MAX_FRAMES
from ..formats.base.metadata import Metadata
from ..formats.base.raster import Box, Location, Raster, blaming, extent
from .axes import length, named, relabelled, unnamed
from .fingerprints import fingerprint
from .opening import open_file

# For each EXIF orientation: transpose the stored pixels, then flip rows, then flip columns.
_ORIENTATIONS = {
    1: (False, False, False),
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
_opening = Lock()


@dataclass(frozen=True)
class Picture:
    """A raster whose rows and columns are known. It pickles, and reopens its file when read."""

    name: str
    raster: Raster
    fingerprint: str
    location: Location | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of t, z, c, y and x, once the picture is upright; c leaves out alpha."""
        letters = "t", "z", "cs", *("xy" if _orientation(self.raster)[0] else "yx")
        sizes = {axis: length(self.raster, own) for axis, own in zip("tzcyx", letters, strict=True)}
        return sizes | {"c": sizes["c"] - self.raster.metadata.alpha}

    @property
    def shape(self) -> tuple[int, int, int]:
        """The channels, rows and columns of one plane."""
        _, _, channels, rows, columns = self.sizes.values()
        return channels, rows, columns

    @cached_property
    def source(self) -> Source:
        """All its samples, upright, with any alpha as the last channel."""
        raster, count = self.raster, self.sizes["t"]
        if raster.dtype.kind not in "buif":
            raise InputError(
                f"{self.name} holds samples of type {raster.dtype}; a picture needs real numbers."
            )
        dtype = np.dtype(np.uint8) if raster.dtype.kind == "b" else raster.dtype.newbyteorder("=")
        # Tasks get the reader, and have no use for a colour profile or a header.
        reader = partial(_read_upright, replace(raster, metadata=Metadata()), self.name, dtype)
        shape = tuple((self.sizes | {"c": length(raster, "cs")}).values())
        names = [f"{self.name}, frame {k + 1}" for k in range(count)] if count > 1 else [self.name]
        return Source.lazy(reader, shape, dtype, *names)

    def with_unnamed_axis(self, letter: str) -> Self:
        """Give its one unnamed dimension a letter."""
        (position,) = unnamed(self.raster)
        axes = self.raster.axes.replace("t", "?") if letter == "t" else self.raster.axes
        return replace(
            self, raster=relabelled(self.raster, axes[:position] + letter + axes[position + 1 :])
        )


def split_alpha(source: Source, metadata: Metadata) -> tuple[Source, Source | None]:
    """A picture's channels of light, and its alpha if it has any."""
    return (source.isel(c=slice(-1)), source.isel(c=-1)) if metadata.alpha else (source, None)


def open_picture(entry: Any, array_name: str, axes: str | None = None) -> Picture:
    """Read the header of a location, or look at an array."""
    if isinstance(entry, Location):
        return _of_files(entry.name, {entry: fingerprint(entry)}, open_file(entry), axes)
    raster = open_array(entry, array_name)
    name = raster.name or array_name
    return Picture(name, named(raster, name, axes), fingerprint(entry))


def open_sequence(entries: list[Any], axes: str | None) -> Picture | None:
    """Files as one picture, if `axes` has a first letter more than they have dimensions."""
    letters = (axes or "").strip()
    if len(entries) < 2 or not letters or not all(isinstance(e, Location) for e in entries):
        return None
    with collecting():
        ends = [open_file(entries[k]).shape for k in (0, len(entries) // 2, -1)]
    if not any(len(letters) == len(shape) + 1 for shape in ends):
        return None
    files = _numbered({entry: open_file(entry) for entry in entries})
    first, *others = files
    if not others:
        return None
    whole = replace(_stacked(list(files.values())), companions=tuple(one.path for one in others))
    name = f"{first.name} to {others[-1].path.name}"
    return _of_files(name, {place: fingerprint(place) for place in files}, whole, axes)


def _of_files(name: str, files: dict[Location, str], raster: Raster, axes: str | None) -> Picture:
    """`files` has the fingerprint of each file that the raster was opened from."""
    raster = replace(named(raster, name, axes), read=partial(_read_files, tuple(files.items())))
    transposed, *_ = _orientation(raster)
    if transposed:  # a picture on its side states its pixels' height and width that way too
        size, dpi = raster.metadata.pixel_size, raster.metadata.dpi
        metadata = raster.metadata.but(pixel_size=size and size[::-1], dpi=dpi and dpi[::-1])
        raster = replace(raster, metadata=metadata)
    first = next(iter(files))
    return Picture(name, raster, files[first], first)


def _read_files(files: tuple[tuple[Location, str], ...], box: Box) -> Array:
    with _opening, collecting():  # the user was told about the files when they were first opened
        read = _reopened(files)
    return read(box)


@lru_cache(maxsize=MAX_FRAMES)
def _reopened(files: tuple[tuple[Location, str], ...]) -> Callable[[Box], Array]:
    """One reader for all threads, which share what it decodes. A changed file gets a new one."""
    rasters = [open_file(place) for place, _ in files]
    return _stacked(rasters).read if len(rasters) > 1 else rasters[0].read


def _orientation(raster: Raster) -> tuple[bool, bool, bool]:
    return _ORIENTATIONS.get(raster.orientation, _ORIENTATIONS[1])


def _read_upright(raster: Raster, name: str, dtype: np.dtype[Any], block: Block) -> Array:
    """Read a block (t, z, c, y, x), whatever the raster's orientation and order of axes."""
    transposed, *flips = _orientation(raster)
    times, planes, channels, *window = block
    # Only the first dimension of channels is cut; colours and any others are read whole.
    cut = raster.shape[raster.axes.index("c")] if "c" in raster.axes else 1
    samples = length(raster, "cs") // cut
    first, skipped = divmod(channels.start, samples)
    wanted = {"t": times, "z": planes, "c": slice(first, -(-channels.stop // samples))}
    for axis, span, flip in zip("xy" if transposed else "yx", window, flips, strict=True):
        end = length(raster, axis)
        wanted[axis] = slice(end - span.stop, end - span.start) if flip else span
    with blaming(name):
        stored = raster.read(
            tuple(
                wanted.pop(a, slice(0, n)) for a, n in zip(raster.axes, raster.shape, strict=True)
            )
        )
    stated = "tzcsxy" if transposed else "tzcsyx"
    order = sorted(range(stored.ndim), key=lambda k: stated.find(raster.axes[k]))
    shape = extent(block)
    pixels = stored.transpose(order).reshape(*shape[:2], -1, *shape[3:])
    down, across = (slice(None, None, -1 if flip else 1) for flip in flips)
    return pixels[:, :, skipped : skipped + shape[2], down, across].astype(dtype, copy=False)


def _stacked(rasters: Sequence[Raster]) -> Raster:
    """Rasters of one shape, along a new first axis that has no name."""
    first = rasters[0]

    def read(box: Box) -> Array:
        return np.stack([raster.read(box[1:]) for raster in rasters[box[0]]])

    return replace(
        first,
        read=read,
        shape=(len(rasters), *first.shape),
        axes=f"?{first.axes}",
        held_bytes=sum(raster.held_bytes for raster in rasters),
        strip_bytes=sum(raster.strip_bytes for raster in rasters),
    )


def _numbered(files: dict[Location, Raster]) -> dict[Location, Raster]:
    """The files of a sequence. One that is named and shaped unlike the rest is left out."""
    patterns = {place: re.sub(r"\d+", "0", place.path.name) for place in files}
    ((usual, _),) = Counter(patterns.values()).most_common(1)
    model = next(place for place in files if patterns[place] == usual)
    kind = files[model].shape, files[model].dtype
    kept = {}
    for place, raster in files.items():
        if (raster.shape, raster.dtype) == kind:
            kept[place] = raster
        elif patterns[place] == usual:
            raise InputError(
                f"{place.name} has the shape {raster.shape} and the type {raster.dtype}, but "
                f"{model.name} has {kind[0]} and {kind[1]}. The files of a stack must be alike."
            )
        else:
            notice(f"{place.name} is not one of the numbered files, and is left out.")
    return kept
