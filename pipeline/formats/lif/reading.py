"""A LIF's pictures: each series of the project, and each tile of a series, is one."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ....stages.errors import InputError
from ....stages.journal import notice
from ....stages.model import Array
from ..base.extras import library
from ..base.parts import chosen, numbered, only
from ..base.raster import Box, Location, Raster
from ..base.raw import RawArray
from .notes import describe

# λ and Λ are sweeps of the emission and the excitation.
_LETTERS = {"T": "t", "Z": "z", "Y": "y", "X": "x", "S": "s", "C": "c", "λ": "c", "Λ": "c"}
_BLUE = "3"


@contextmanager
def _pictures(location: Location) -> Iterator[list[tuple[Any, dict[str, int]]]]:
    """Each series, at each index of its axes that separate pictures."""
    liffile = library("liffile", location.name, "a Leica file")
    with location.path.open("rb") as stream, liffile.LifFile(stream) as file:
        pictures = []
        for image in file.images:
            # Lifetime data and curves are listed too.
            if isinstance(image, liffile.LifImage) and image.memory_block.size and image.ndim > 1:
                apart = {a: range(n) for a, n in image.sizes.items() if a[0] not in _LETTERS}
                places = itertools.product(*apart.values())
                pictures += [(image, dict(zip(apart, place, strict=True))) for place in places]
        yield pictures


def list_parts(location: Location) -> list[str]:
    with _pictures(location) as pictures:
        return numbered(len(pictures))


def open_lif(location: Location) -> Raster:
    with _pictures(location) as pictures:
        image, place = pictures[chosen(location, [image.name for image, _ in pictures])]
        names, rows = list(image.sizes), _rows(image, location.name)
        axes = "".join("y" if name == rows else _LETTERS.get(name[0], "p") for name in names)
        metadata = describe(image, rows, place.get("M", 0))
        raster = Raster(_stored(image, location).read, image.shape, image.dtype, axes, metadata)
        if "S" in names and _first_colour(image) == _BLUE:
            raster = _red_first(raster)
    return only(raster, {names.index(name): index for name, index in place.items()})


def _rows(image: Any, name: str) -> str:
    """The axis that is shown downwards. A confocal can scan x against z or time."""
    rows = next((axis for axis in "YZT" if axis in image.sizes), None)
    if rows is None or "X" not in image.sizes:
        raise InputError(f"{name}: {image.name} is no picture; its axes are {image.dims}.")
    if rows != "Y":
        notice(f"{name} is a scan of x against {rows.lower()}, which is taken for its rows.")
    return rows


def _stored(image: Any, location: Location) -> RawArray:
    shape, block = list(image.shape), image.memory_block
    if image.dims[-2:] == ("X", "S"):  # A colour camera's rows may be padded.
        shape[-2] = block.size * shape[-2] // (math.prod(shape) * image.dtype.itemsize)
    if block.size < image.nbytes:
        raise EOFError(f"{image.name} needs {image.nbytes:,} bytes, but has {block.size:,}")
    return RawArray(location.path, block.offset, tuple(shape), image.dtype)


def _first_colour(image: Any) -> str:
    channels = image.xml_element.iterfind("Data/Image/ImageDescription/Channels/*")
    return str(min(channels, key=lambda channel: int(channel.get("BytesInc"))).get("ChannelTag"))


def _red_first(raster: Raster) -> Raster:
    def read(box: Box) -> Array:
        return np.asarray(raster.read((*box[:-1], slice(0, 3)))[..., ::-1][..., box[-1]])

    return replace(raster, read=read)
