"""OME-TIFF: a page for each time, plane and channel. Its pyramid may halve only y and x."""

from pathlib import Path

import numpy as np

from ..base.format import Pixels
from ..base.metadata import Metadata
from ..base.ome_xml import document
from .pyramid import Layout, write_pyramid

# OME has no such types; each becomes the nearest that holds its values.
_WIDER = {"float16": "float32", "int64": "float64", "uint64": "float64"}


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    samples = metadata.interleaved(pixels.shape[0])
    dtype = np.dtype(_WIDER.get(pixels.dtype.name, pixels.dtype))
    layout = Layout(
        pages=(pixels.shape[0] // samples,),
        samples=samples,
        first={"description": document(pixels.shape, dtype, metadata), "metadata": None},
        reduced={"metadata": None},
        pyramid=True,
        dtype=dtype,
    )
    write_pyramid(path, pixels, metadata, layout, workers)
