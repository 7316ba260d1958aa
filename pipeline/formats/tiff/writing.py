"""Writes TIFF and OME-TIFF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base.metadata import Metadata
from ..base.pixels import Pixels
from .document import WIDER, document
from .pyramid import Layout, write_pyramids

_PYRAMID_FROM = 8192
# TIFF has no tags for these, so they go into the description.
_IN_DESCRIPTION = {"ceiling", "channel_names", "channel_colours", "optics", "psf_layout"}
_IN_DESCRIPTION |= {"pixel_size", "plane_spacing", "origin", "plane_origin", "unit"}
_IN_DESCRIPTION |= {"time_step", "time_origin", "time_unit", "gamma"}


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    """Tiled TIFF, which becomes a BigTIFF with a pyramid once it is too large to view whole."""
    folded, rows, columns = pixels.shape
    sizes, colours = metadata.true_axes(folded), metadata.interleaved(folded)
    samples = colours if colours > 1 else sizes["c"]
    pages = {"T": sizes["t"], "Z": sizes["z"], "C": sizes["c"] // samples}
    pages = {axis: length for axis, length in pages.items() if length > 1}
    axes = "".join(pages) + "YX" + ("S" if colours > 1 else "C") * (samples > 1)
    fields = {key: value for key, value in metadata.to_json().items() if key in _IN_DESCRIPTION}
    layout = Layout(
        pages=tuple(pages.values()),
        samples=samples,
        first={"metadata": {"axes": axes, "unsmear": fields}},
        reduced={"metadata": {"axes": axes}},
        pyramid=max(rows, columns) > _PYRAMID_FROM,
        dtype=pixels.dtype,
    )
    write_pyramids(path, [(pixels, metadata, layout)], workers)


def write_ome(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    write_all(path, [("", pixels, metadata)], workers)


def write_all(path: Path, pictures: Sequence[tuple[str, Pixels, Metadata]], workers: int) -> None:
    """One OME-TIFF of several named pictures, with a page for each time, plane and channel."""
    layouts = [(pixels, metadata, _layout(pixels, metadata)) for _, pixels, metadata in pictures]
    outlines = ((name, pixels.shape, pixels.dtype, own) for name, pixels, own in pictures)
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
