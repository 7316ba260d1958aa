"""Reads EXIF, and keeps the tags that are still true of the restored picture."""

from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

from .libraries import quietly

if TYPE_CHECKING:
    from PIL import Image

MAKE, ORIENTATION, CAMERA_IFD, GPS_IFD = 271, 274, 34665, 34853
TEXT_TAGS = (MAKE, 272, 306, 315, 33432)
"""Make, model, date, artist and copyright."""
_DESCRIPTION = 270
# MakerNote and the Interoperability pointer hold offsets into the old file. The two pixel
# dimensions are those before the picture was turned upright.
_STALE = (37500, 40965, 40962, 40963)


@dataclass(frozen=True)
class Exif:
    orientation: int = 1
    camera: bool = False
    """Whether a camera's make is stated."""
    upright: bytes | None = None
    """The tags to write into the result, as a TIFF structure without an orientation."""


def parse_exif(block: bytes | None) -> Exif:
    """Read the EXIF block of a JPEG, PNG or WebP. A damaged block is ignored."""
    return _parsed(block, (*TEXT_TAGS, _DESCRIPTION)) if block else Exif()


def exif_of_tiff(stream: IO[bytes]) -> Exif:
    return _parsed(stream, TEXT_TAGS)


def load_exif(source: bytes | IO[bytes]) -> "Image.Exif":
    from PIL import Image

    exif = Image.Exif()
    if isinstance(source, bytes):
        exif.load(source)
        return exif
    start = source.read(16)
    exif.bigtiff, exif.endian = b"+" in start[2:4], "<" if start.startswith(b"II") else ">"
    first = start[8:] if exif.bigtiff else start[4:8]
    exif.load_from_fp(source, int.from_bytes(first, "little" if exif.endian == "<" else "big"))
    return exif


def _parsed(source: bytes | IO[bytes], kept: tuple[int, ...]) -> Exif:
    orientation = 1
    with quietly():
        try:
            exif = load_exif(source)
            orientation = int(exif.get(ORIENTATION, 1))
            return Exif(orientation, MAKE in exif, _tags_to_keep(exif, kept))
        except Exception:  # Pillow raises every kind on tags of the wrong type.
            return Exif(orientation)


def _tags_to_keep(exif: "Image.Exif", kept: tuple[int, ...]) -> bytes | None:
    clean = type(exif)()
    for tag in kept:
        if isinstance(exif.get(tag), str):
            clean[tag] = exif[tag]
    for pointer in (CAMERA_IFD, GPS_IFD):
        tags = {tag: value for tag, value in exif.get_ifd(pointer).items() if tag not in _STALE}
        writable = {
            tag: value for tag, value in tags.items() if _writable(exif, pointer, tag, value)
        }
        if writable:
            clean[pointer] = writable
    return clean.tobytes().removeprefix(b"Exif\0\0") if len(clean) else None


def _writable(exif: "Image.Exif", pointer: int, tag: int, value: object) -> bool:
    """Whether Pillow can write a tag. Cameras give some a type that the standard forbids."""
    trial = type(exif)()
    trial[pointer] = {tag: value}
    try:
        trial.tobytes()
    except Exception:
        return False
    return True
