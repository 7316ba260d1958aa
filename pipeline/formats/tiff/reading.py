"""TIFF, BigTIFF, OME-TIFF and ImageJ stacks: which pages form the picture, and their axes."""

import math
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from tifffile import PHOTOMETRIC, TiffFile, TiffPageSeries

from ....stages.errors import InputError
from ....stages.model import Array
from ...storage import AnyPath
from ..base.cache import STRIPS
from ..base.parts import read_pages, warn_of_others
from ..base.raster import Box, Location, Raster
from ..base.raw import RawArray
from .pages import Page
from .samples import interpreted
from .sets import open_described
from .tags import describe

_LETTERS = {"T": "t", "Z": "z", "C": "c", "E": "c", "S": "s", "Y": "y", "X": "x"}
_SLIDE_EXTRAS = "Thumbnail", "Label", "Macro", "Map"
_MAX_PAGES = 10**6


def open_tiff(location: Location) -> Raster:
    with open_described(location) as (tiff, source):
        _check_pages(tiff)
        number, chosen = _choose(tiff, location)
        key = chosen[0].keyframe
        if key.dtype is None:
            raise InputError(
                f"{location.name} has {key.bitspersample}-bit samples of no known type."
            )
        raster = _stored(chosen, location)
        files = {path.resolve() for path in (*raster.companions, source)}
        raster = replace(
            raster,
            metadata=describe(tiff, number, location),
            companions=tuple(sorted(files - {location.path.resolve()}, key=str)),
            orientation=int(key.tags.valueof("Orientation", 1)),
            doubtful_colour=raster.axes == "syx" and _is_bare_array(tiff),
        )
        return interpreted(raster, key, location.name)


def list_parts(location: Location) -> list[str]:
    with open_described(location) as (tiff, _):
        return [str(k) for k, series in enumerate(tiff.series) if _is_main_picture(series)]


def _is_main_picture(series: TiffPageSeries) -> bool:
    """Whether a series is neither a preview or a mask, nor a slide's label or overview."""
    beside = series.kind in ("svs", "ndpi") and series.name in _SLIDE_EXTRAS
    return not (beside or series.keyframe.subfiletype & 5)


def _check_pages(tiff: TiffFile) -> None:
    """Refuse a truncated chain of pages, or an absurd page count; tifffile accepts both."""
    if not len(tiff.pages):
        raise EOFError("it has no pages")
    if tiff.pages.next_page_offset is not None and not tiff.is_scanimage:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        (following,) = struct.unpack(
            tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize)
        )
        if following >= tiff.filehandle.size:
            raise EOFError(f"it breaks off after page {len(tiff.pages)}")
    for pixels in re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", tiff.ome_metadata or ""):
        claimed = math.prod(map(int, re.findall(r"Size[TZC]=[\"'](\d+)", pixels)))
        if claimed > _MAX_PAGES:
            raise ValueError(f"its header claims {claimed:,} pages")
    if tiff.is_imagej and tiff.series[0].kind != "imagej":
        claimed = (tiff.imagej_metadata or {}).get("images", 1)
        if claimed > len(tiff.pages):
            raise EOFError(f"its header claims {claimed:,} pages, but it has {len(tiff.pages)}")


def _is_bare_array(tiff: TiffFile) -> bool:
    """Whether tifffile saved an array without axis names, and guessed that it is RGB."""
    described = tiff.shaped_metadata or ({"axes": ""},)
    return tiff.pages.first.photometric == PHOTOMETRIC.RGB and "axes" not in described[0]


def _choose(tiff: TiffFile, location: Location) -> tuple[int, list[TiffPageSeries]]:
    """The number of the series to read, and all those that continue it."""
    every, part = tiff.series, location.part
    if part is not None:
        if not part.isdecimal() or int(part) >= len(every):
            raise InputError(f"{location.name}: the file has the pictures 0 to {len(every) - 1}.")
        return int(part), [every[int(part)]]
    # Of a set of files, the picture that this file belongs to; else the largest.
    own = [k for k, series in enumerate(every) if _is_in(series, location.path)]
    full = [every[k] for k in own or range(len(every)) if _is_main_picture(every[k])]
    number = every.index(max(full or every, key=lambda s: math.prod(s.keyframe.shaped[2:4])))
    if len(full) < 2:
        return number, [every[number]]
    kinds = {(s.shape, s.dtype, s.keyframe.photometric, s.keyframe.bitspersample) for s in full}
    if len(kinds) == 1 and not tiff.is_ome:  # Pages that were appended one at a time.
        return number, full
    warn_of_others(location.name, len(every), number)
    return number, [every[number]]


def _is_in(series: TiffPageSeries, path: AnyPath) -> bool:
    return any(page is not None and page.parent.filename == path.name for page in series)


def _stored(chosen: list[TiffPageSeries], location: Location) -> Raster:
    """The samples of some series as they are stored, before any palette or colour conversion."""
    first, key = chosen[0], chosen[0].keyframe
    assert key.dtype is not None
    # Dimensions of length one are left out, except for rows and columns.
    kept = [k for k, n in enumerate(key.shaped) if n > 1 or k in (2, 3)]
    inner = tuple(key.shaped[k] for k in kept)
    outer, axes = _outer_shape_and_axes(first, inner, "".join("szyxs"[k] for k in kept))
    if len(chosen) > 1:
        outer, axes = (len(chosen), *outer), "p" + axes
    shape = (*outer, *inner)
    if first.is_truncated and first.dataoffset is not None:  # ImageJ above 4 GB: one header.
        stored = key.dtype.newbyteorder(key.parent.byteorder)
        raw = RawArray(location.path, first.dataoffset, shape, stored)
        return Raster(raw.read, shape, key.dtype, axes)
    pages = [Page(page, location) for series in chosen for page in series if page is not None]
    if len(pages) != math.prod(outer):
        raise EOFError(f"its header claims {math.prod(outer):,} pages, but {len(pages)} were found")
    return Raster(
        partial(read_pages, partial(_read_page, pages, kept), outer),
        shape,
        key.dtype,
        axes,
        held_bytes=sum(page.held_bytes for page in pages),
        strip_bytes=sum(page.strip_bytes for page in pages),
        wasteful=pages[0].band_bytes > STRIPS.capacity,
        companions=tuple({page.path for page in pages}),
    )


def _outer_shape_and_axes(
    series: TiffPageSeries, inner: tuple[int, ...], inner_axes: str
) -> tuple[tuple[int, ...], str]:
    """The dimensions that run over pages, and the letters of all dimensions."""
    sizes = [(n, _LETTERS.get(a, "p")) for n, a in zip(series.shape, series.axes, strict=True)]
    sizes = [(n, axis) for n, axis in sizes if n > 1]
    within = [n for n in inner if n > 1]
    split = len(sizes) - len(within)
    if split < 0 or [n for n, _ in sizes[split:]] != within:
        count = series.size // math.prod(inner)
        return ((count,), "p" + inner_axes) if count > 1 else ((), inner_axes)
    stated = iter(axis for _, axis in sizes[split:])
    labels = [next(stated) if n > 1 else axis for n, axis in zip(inner, inner_axes, strict=True)]
    axes = "".join(axis for _, axis in sizes[:split])
    axes += "".join(own if a == "p" else a for a, own in zip(labels, inner_axes, strict=True))
    if axes == "pyx" and inner[1] <= 4 < min(sizes[0][0], inner[0]):
        axes = "yxc"  # An array (y, x, 2), which tifffile saves with a page for each row.
    return tuple(n for n, _ in sizes[:split]), axes


def _read_page(pages: Sequence[Page], kept: list[int], number: int, box: Box) -> Array:
    """A window of one page. `box` covers only the `kept` ones of the page's five dimensions."""
    spans = dict(zip(kept, box, strict=True))
    return pages[number].read(tuple(spans.get(k, slice(0, 1)) for k in range(5)))
