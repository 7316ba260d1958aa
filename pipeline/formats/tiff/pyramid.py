"""Streams pixels into a tiled TIFF, with halved copies in its sub-directories."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffWriter

from ....stages.model import Array, Source
from ..base.metadata import Metadata
from ..base.pixels import halved
from ..base.raw import RawArray
from .exif import append_exif, exif_tags

_TILE = 512
_BLOCK_BYTES = 32 * 2**20
_BIGTIFF_FROM = 2**31


@dataclass(frozen=True)
class Layout:
    """How one picture is laid out as TIFF pages."""

    pages: tuple[int, ...]
    """The lengths of the axes that run over pages."""
    samples: int
    """The channels that one page interleaves."""
    first: dict[str, Any]
    """tifffile's options for the full-resolution level."""
    reduced: dict[str, Any]
    """tifffile's options for each halved level."""
    pyramid: bool
    dtype: np.dtype[Any]


def write_pyramids(
    path: Path, pictures: Sequence[tuple[Source, Metadata, Layout]], workers: int
) -> None:
    size = sum(
        math.prod(pixels.sizes.values()) * layout.dtype.itemsize for pixels, _, layout in pictures
    )
    _, metadata, layout = pictures[0]
    big = size > _BIGTIFF_FROM or layout.pyramid
    with TiffWriter(path, bigtiff=big, ome=False, byteorder="<") as tiff:
        for number, (pixels, own, layout) in enumerate(pictures):
            with tempfile.TemporaryDirectory(
                dir=path.parent, ignore_cleanup_errors=True
            ) as scratch:
                kept = own.but(exif=None) if number else own
                _write_levels(tiff, pixels, kept, layout, Path(scratch), workers)
    if metadata.exif:
        append_exif(path, metadata.exif)


def _write_levels(
    tiff: TiffWriter, level: Source, metadata: Metadata, layout: Layout, scratch: Path, workers: int
) -> None:
    halvings = math.ceil(math.log2(max(*level.shape[1:], _TILE) / _TILE)) if layout.pyramid else 0
    dtype = layout.dtype
    common = _sample_options(metadata, layout.samples) | _compression(dtype, halvings, workers)
    first = _tag_options(metadata) | layout.first | {"subifds": halvings or None}
    reduced = layout.reduced | {"subfiletype": 1}
    for depth in range(halvings + 1):
        below = _scratch_for_half(scratch / str(depth), level) if depth < halvings else None
        tile = _tile_shape(level)
        tiff.write(
            (t.astype(dtype, copy=False) for t in _tiles(level, layout.samples, tile, below)),
            shape=_shape_at(layout, level),
            dtype=dtype,
            tile=tile,
            **common,
            **(reduced if depth else first),
        )
        if below:
            shape = *list(level.sizes.values())[:3], *below.shape[1:]
            level = Source.lazy(replace(below, shape=shape).read, shape, below.dtype)


def _scratch_for_half(path: Path, level: Source) -> RawArray:
    """A scratch file for the next level, which is filled while this level is written."""
    *outer, rows, columns = level.sizes.values()
    return RawArray.create(path, (math.prod(outer), -(-rows // 2), -(-columns // 2)), level.dtype)


def _shape_at(layout: Layout, level: Source) -> tuple[int, ...]:
    samples = (layout.samples,) if layout.samples > 1 else ()
    return (*layout.pages, *level.shape[1:], *samples)


def _tile_shape(level: Source) -> tuple[int, int]:
    """A tile's sides: multiples of 16, as TIFF demands, that leave little padding at the edges."""
    counts = np.ceil(np.divide(level.shape[1:], _TILE))
    rows, columns = (16 * math.ceil(side / 16) for side in level.shape[1:] / counts)
    return rows, columns


def _sample_options(metadata: Metadata, samples: int) -> dict[str, Any]:
    rgb = metadata.colour or samples == metadata.samples > 1
    extra = ["unspecified"] * (samples - (3 if rgb else 1))
    if metadata.alpha or (rgb and samples == 4):
        extra[-1] = "assocalpha" if metadata.premultiplied else "unassalpha"
    return {
        "photometric": "rgb" if rgb else "minisblack",
        "planarconfig": "contig" if samples > 1 else None,
        "extrasamples": extra or None,
    }


def _compression(dtype: np.dtype[Any], halvings: int, workers: int) -> dict[str, Any]:
    """Only pyramids are deflated: on a small picture it takes long and saves little."""
    if not halvings:
        return {}
    return {
        "compression": "zlib",
        "compressionargs": {"level": 1},
        "predictor": dtype.kind in "ui" and dtype.itemsize <= 4,
        "maxworkers": workers,
        "buffersize": _BLOCK_BYTES // 2,
    }


def _tag_options(metadata: Metadata) -> dict[str, Any]:
    tags = exif_tags(metadata.exif) if metadata.exif else []
    for code, kind, value in metadata.geotiff:
        numbers = value if isinstance(value, str) or kind == 12 else tuple(map(int, value))
        tags.append((code, kind, len(value), numbers, True))
    options = {"software": "unsmear", "iccprofile": metadata.icc, "extratags": tags}
    dpi = metadata.dots_per_inch()
    if dpi is None or not 1e-6 < min(dpi) <= max(dpi) < 2**31:
        return options
    unit, per_inch = ("centimeter", 2.54) if metadata.pixel_size_in("inch") else ("inch", 1)
    return options | {"resolution": (dpi[1] / per_inch, dpi[0] / per_inch), "resolutionunit": unit}


def _tiles(
    level: Source, samples: int, tile: tuple[int, int], below: RawArray | None
) -> Iterator[Array]:
    """The tiles (y, x, samples) of every page in turn, read in blocks of bounded size.

    Each block is also halved into `below`, the next level.
    """
    _, rows, columns = level.shape
    width = tile[1] * max(
        1, _BLOCK_BYTES // 4 // (math.prod(tile) * samples * level.dtype.itemsize)
    )
    for number, page in enumerate(level.pages(samples)):
        for top in range(0, rows, tile[0]):
            for left in range(0, columns, width):
                block = page.read(slice(top, top + tile[0]), slice(left, left + width))
                if below is not None:
                    below.write(halved(block), (number * samples, top // 2, left // 2))
                for start in range(0, block.shape[2], tile[1]):
                    yield np.moveaxis(block[:, :, start : start + tile[1]], 0, -1)
