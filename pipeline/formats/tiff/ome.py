"""OME-TIFF: a page for each time, plane and channel. Its pyramid may halve only y and x."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base.format import Pixels
from ..base.metadata import Metadata
from .document import WIDER, document
from .pyramid import Layout, write_pyramids


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    write_all(path, [("", pixels, metadata)], workers)


def write_all(path: Path, pictures: Sequence[tuple[str, Pixels, Metadata]], workers: int) -> None:
    layouts = [(pixels, metadata, _layout(pixels, metadata)) for _, pixels, metadata in pictures]
    outlines = ((name, pixels.shape, pixels.dtype, notes) for name, pixels, notes in pictures)
    layouts[0][2].first["description"] = document(dict(enumerate(outlines)))
    write_pyramids(path, layouts, workers)


def _layout(pixels: Pixels, metadata: Metadata) -> Layout:
    samples = metadata.interleaved(pixels.shape[0])
    return Layout(
        pages=(pixels.shape[0] // samples,),
        samples=samples,
        first={"metadata": None},
        reduced={"metadata": None},
        pyramid=True,
        dtype=np.dtype(WIDER.get(pixels.dtype.name, pixels.dtype)),
    )
