"""EXIF in a TIFF. tifffile writes no EXIF directories, so they are appended to its file."""

import os
import struct
from pathlib import Path
from typing import Any

from tifffile import DATATYPE, TiffFile

from ..base.exif import CAMERA_IFD, GPS_IFD, TEXT_TAGS, load_exif

# tifffile refuses to write the two pointer tags. These unused neighbouring codes reserve their
# entries, which must be sorted, and are overwritten afterwards.
_PLACEHOLDERS = {CAMERA_IFD: CAMERA_IFD - 1, GPS_IFD: GPS_IFD - 1}
_LAST_OFFSET = 2**32 - 2**24


def exif_tags(block: bytes) -> list[tuple[Any, ...]]:
    """The first page's extra tags, as tifffile takes them."""
    exif = load_exif(block)
    texts = [
        (tag, DATATYPE.ASCII, 0, exif[tag].encode("latin-1", "replace"), True)
        for tag in TEXT_TAGS
        if tag in exif
    ]
    pointers = [
        (code, DATATYPE.LONG, 1, 0, True) for tag, code in _PLACEHOLDERS.items() if tag in exif
    ]
    return [*texts, *pointers]


def append_exif(path: Path, block: bytes) -> None:
    """Append the camera's and the GPS directory, and point the reserved entries at them."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    exif = load_exif(block)
    with TiffFile(path) as tiff:
        tags, big = tiff.pages.first.tags, tiff.is_bigtiff
        entries = {tag: tags[code].offset for tag, code in _PLACEHOLDERS.items() if code in tags}
    with path.open("r+b") as stream:
        start = stream.read(16 if big else 8)
        for pointer, entry in entries.items():
            directory = ImageFileDirectory_v2(start, group=pointer)
            directory.update(exif.get_ifd(pointer))
            end = stream.seek(0, os.SEEK_END)
            offset = stream.seek(end + end % 2)
            stream.write(directory.tobytes(offset))
            kind = DATATYPE.LONG8 if offset > _LAST_OFFSET else DATATYPE.LONG
            stream.seek(entry)
            stream.write(struct.pack("<HHQQ" if big else "<HHII", pointer, kind, 1, offset))
