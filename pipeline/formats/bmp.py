"""BMP."""

from pathlib import Path

from .base.display import display_image
from .base.format import Format, Pixels, by_pillow
from .base.metadata import Metadata


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    dpi = metadata.dots_per_inch() or (96, 96)
    display_image(pixels, metadata).save(path, "BMP", dpi=[min(d, 5e7) for d in dpi[::-1]])


FORMATS = (
    Format(
        "BMP",
        (".bmp",),
        b"BM",
        by_pillow("Bmp"),
        written_as=(".bmp",),
        write=write,
        depths=("uint8",),
        streamed=False,
        top_down=True,
    ),
)
