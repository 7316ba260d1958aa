"""Opening a file. Its first bytes tell the format, whatever the suffix says."""

import logging
import re

from ...stages.errors import InputError
from ..formats import formats
from ..formats.base.raster import Location, Raster, blaming

_CAMERA_RAW = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw")

# They log harmless oddities of files; what matters becomes a message of ours.
for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def open_file(location: Location) -> Raster:
    """Read a header."""
    name = location.name
    with blaming(name):
        if location.path.suffix.lower() in _CAMERA_RAW:
            raise InputError(
                f"{name} is a camera's raw file. Develop it into a 16-bit TIFF first, "
                "with no sharpening."
            )
        start = _first_bytes(location)
        for kind in formats():
            if kind.open and kind.signature and re.match(kind.signature, start, re.DOTALL):
                if location.part is not None and not kind.has_parts:
                    raise InputError(f"{name}: a {kind.name} file has no parts to choose from.")
                return kind.open(location)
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
