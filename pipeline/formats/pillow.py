"""JPEG, BMP and WebP, which Pillow reads and writes."""

from functools import partial
from pathlib import Path
from typing import Any

from ...stages.journal import warn
from ...stages.model import Source
from .base.format import Format
from .base.metadata import Metadata
from .base.photo import open_photo
from .base.pixels import display_image

_MAX_EXIF_BYTES = 65527


def write_jpeg(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    """A high quality and no chroma subsampling keep the restored detail."""
    options: dict[str, Any] = {"icc_profile": metadata.icc}
    if (dpi := metadata.dots_per_inch()) and max(dpi) < 2**16:
        options["dpi"] = dpi[::-1]
    if metadata.exif and len(metadata.exif) > _MAX_EXIF_BYTES:
        warn("The EXIF data are too long for JPEG, and are left out.")
    elif metadata.exif:
        options["exif"] = b"Exif\0\0" + metadata.exif
    display_image(pixels, metadata).save(path, "JPEG", quality=95, subsampling=0, **options)


def write_bmp(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    dpi = metadata.dots_per_inch() or (96, 96)
    display_image(pixels, metadata).save(path, "BMP", dpi=[min(d, 5e7) for d in dpi[::-1]])


FORMATS = (
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        b"\xff\xd8\xff",
        partial(open_photo, "Jpeg"),
        written_as=(".jpg", ".jpeg"),
        write=write_jpeg,
        depths=("uint8",),
        max_side=65500,
        streamed=False,
        keeps=("profile",),
        top_down=True,
    ),
    Format(
        "BMP",
        (".bmp",),
        b"BM",
        partial(open_photo, "Bmp"),
        written_as=(".bmp",),
        write=write_bmp,
        depths=("uint8",),
        streamed=False,
        top_down=True,
    ),
    Format("WebP", (".webp",), b"RIFF....WEBP", partial(open_photo, "WebP")),
)
