"""JPEG, at a quality that keeps the restored detail."""

from pathlib import Path
from typing import Any

from ...stages.journal import warn
from .base.display import display_image
from .base.format import Format, Pixels, by_pillow
from .base.metadata import Metadata

_MAX_EXIF_BYTES = 65527


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    options: dict[str, Any] = {"icc_profile": metadata.icc}
    if (dpi := metadata.dots_per_inch()) and max(dpi) < 2**16:
        options["dpi"] = dpi[::-1]
    if metadata.exif and len(metadata.exif) > _MAX_EXIF_BYTES:
        warn("The EXIF notes are too long for JPEG, and are left out.")
    elif metadata.exif:
        options["exif"] = b"Exif\0\0" + metadata.exif
    display_image(pixels, metadata).save(path, "JPEG", quality=95, subsampling=0, **options)


FORMATS = (
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        b"\xff\xd8\xff",
        by_pillow("Jpeg"),
        written_as=(".jpg", ".jpeg"),
        write=write,
        depths=("uint8",),
        max_side=65500,
        streamed=False,
        keeps=("profile",),
        top_down=True,
    ),
)
