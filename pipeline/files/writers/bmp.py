"""BMP."""

from pathlib import Path

from ..metadata import Metadata
from .display import display_image
from .formats import Pixels


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    dpi = metadata.dots_per_inch() or (96, 96)
    display_image(pixels, metadata).save(path, "BMP", dpi=[min(d, 5e7) for d in dpi[::-1]])
