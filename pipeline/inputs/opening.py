"""Opening a file. Its first bytes tell the format, whatever the suffix says."""

import logging
import re
from dataclasses import replace
from typing import Any

from ...stages.errors import InputError
from ..formats import formats
from ..formats.base.format import Format
from ..formats.base.raster import Location, Raster, blaming

# They log harmless oddities of files; what matters becomes a message of ours.
for _library in ("tifffile", "imagecodecs", "czifile", "liffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def open_file(location: Location) -> Raster:
    """Read a header."""
    with blaming(location.name):
        kind = format_of(location)
        if location.part is not None and not kind.parts:
            raise InputError(f"{location.name}: a {kind.name} file has no parts to choose from.")
        assert kind.open
        return replace(kind.open(location), format=kind.name)


def parts_of(location: Location) -> list[str]:
    """The parts that open each of a file's pictures; none if it is simply one picture."""
    with blaming(location.name):
        list_parts = format_of(location).parts
        return list_parts(location) if list_parts else []


def groups_of(location: Location) -> dict[str, dict[str, Any]]:
    """The OME-Zarr attributes, by path, of the groups that hold a file's parts.

    Those of a plate are its own. The parts of other files become series, as bioformats2raw's.
    """
    from ..formats.zarr.collections import groups_above_parts, groups_of_series

    with blaming(location.name):
        own = groups_above_parts(location) if format_of(location).name == "Zarr" else {}
    return own if {"plate", "well"} & set(own.get("", ())) else groups_of_series(parts_of(location))


def format_of(location: Location) -> Format:
    name, start = location.name, _first_bytes(location)
    for kind in formats():
        if kind.by_suffix and location.path.suffix.lower() in kind.suffixes:
            return kind
    for kind in formats():
        if kind.open and kind.signature and re.match(kind.signature, start, re.DOTALL):
            return kind
    known = ", ".join(kind.name for kind in formats())
    raise InputError(f"{name} is not a picture in a format that can be read: {known}.")


def _first_bytes(location: Location) -> bytes:
    """A folder has none."""
    if location.path.is_dir():
        return b""
    with location.path.open("rb") as stream:
        if start := stream.read(64):
            return start
    raise InputError(f"{location.name} is an empty file.")
