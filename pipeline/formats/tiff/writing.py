"""Writes TIFF and OME-TIFF."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ....stages.model import Source
from ..base.metadata import Metadata
from .document import WIDER, document
from .pyramid import Layout, write_pyramids

_PYRAMID_FROM = 8192
# TIFF has no tags for these, so they go into the description.
_IN_DESCRIPTION = {"ceiling", "channel_names", "channel_colours", "optics", "psf_layout"}
_IN_DESCRIPTION |= {"pixel_size", "plane_spacing", "origin", "plane_origin", "unit"}
_IN_DESCRIPTION |= {"time_step", "time_origin", "time_unit", "gamma"}


def write(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    """Tiled TIFF, which becomes a BigTIFF with a pyramid once it is too large to view whole."""
    sizes, colours = pixels.sizes, metadata.interleaved(pixels.sizes["c"])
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
        pyramid=max(pixels.shape[1:]) > _PYRAMID_FROM,
        dtype=pixels.dtype,
    )
    write_pyramids(path, [(pixels, metadata, layout)], workers)


def write_ome(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    write_all(path, [("", pixels, metadata)], workers)


def write_all(path: Path, pictures: Sequence[tuple[str, Source, Metadata]], workers: int) -> None:
    """One OME-TIFF of several named pictures, with a page for each time, plane and channel."""
    layouts = [(pixels, metadata, _layout(pixels, metadata)) for _, pixels, metadata in pictures]
    layouts[0][2].first["description"] = document(dict(enumerate(pictures)))
    write_pyramids(path, layouts, workers)


def _layout(pixels: Source, metadata: Metadata) -> Layout:
    samples = metadata.interleaved(pixels.shape[0])
    return Layout(
        pages=(pixels.sizes["t"] * pixels.sizes["z"] * pixels.sizes["c"] // samples,),
        samples=samples,
        first={"metadata": None},
        reduced={"metadata": None},
        pyramid=True,
        dtype=np.dtype(WIDER.get(pixels.dtype.name, pixels.dtype)),
    )
