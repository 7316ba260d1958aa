"""A camera's notes, which travel from input to output as a small TIFF structure."""

from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

from .libraries import quietly

if TYPE_CHECKING:
    from PIL import Image

MAKE, ORIENTATION, CAMERA_IFD, GPS_IFD = 271, 274, 34665, 34853
TEXT_TAGS = (MAKE, 272, 306, 315, 33432)
"""Make, model, date, artist and copyright."""
_DESCRIPTION = 270
# They hold offsets into the old file, or its size before it was turned upright.
_STALE = (37500, 40965, 40962, 40963)


@dataclass(frozen=True)
class Exif:
    orientation: int = 1
    camera: bool = False
    upright: bytes | None = None
    """What is still true of the upright, restored picture."""


def parse_exif(block: bytes | None) -> Exif:
    """Read the EXIF block of a JPEG, PNG or WebP. Damage costs the notes, never the picture."""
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
            return Exif(orientation, MAKE in exif, _still_true(exif, kept))
        except Exception:  # Pillow raises every kind on tags of the wrong type.
            return Exif(orientation)


def _still_true(exif: "Image.Exif", kept: tuple[int, ...]) -> bytes | None:
    clean = type(exif)()
    for tag in kept:
        if isinstance(exif.get(tag), str):
            clean[tag] = exif[tag]
    for pointer in (CAMERA_IFD, GPS_IFD):
        tags = {tag: value for tag, value in exif.get_ifd(pointer).items() if tag not in _STALE}
        sound = {tag: value for tag, value in tags.items() if _writable(exif, pointer, tag, value)}
        if sound:
            clean[pointer] = sound
    return clean.tobytes().removeprefix(b"Exif\0\0") if len(clean) else None


def _writable(exif: "Image.Exif", pointer: int, tag: int, value: object) -> bool:
    """Cameras give some tags a type that the standard does not; those alone are left out."""
    trial = type(exif)()
    trial[pointer] = {tag: value}
    try:
        trial.tobytes()
    except Exception:
        return False
    return True
