"""Turns what a TIFF stores (palette entries, CMYK, YCbCr, few bits) into amounts of light."""

import struct
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffPage

from ....stages.errors import InputError
from ....stages.journal import notice
from ....stages.model import Array
from ..base.raster import Box, Raster

_JPEG, _JPEG_2000, _APERIO_YCBCR = (6, 7, 34892, 33007), (33003, 33004, 33005, 34712), 33003
_COEFFICIENTS, _REFERENCE = 529, 532
_HEADER_BYTES = 4096


def interpreted(raster: Raster, page: TiffPage, name: str) -> Raster:
    """The stored samples as grey or RGB, by the page's photometric interpretation."""
    kind = page.photometric
    if _is_ycbcr(page) and _is_decoded_as_rgb(page):
        kind = PHOTOMETRIC.RGB
    elif _is_ycbcr(page) and (
        page.subsampling in (None, (1, 1)) or page.compression == _APERIO_YCBCR
    ):
        kind, raster = PHOTOMETRIC.RGB, _from_ycbcr(raster, page)
    if kind == PHOTOMETRIC.PALETTE and (page.parent.is_imagej or page.parent.is_ome):
        kind = PHOTOMETRIC.MINISBLACK  # The samples are counts, and the palette a way to show them.
    if kind == PHOTOMETRIC.PALETTE and page.samplesperpixel == 1 and page.colormap is not None:
        return _through_palette(raster, page.colormap)
    if kind == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4 and raster.dtype.kind == "u":
        notice(f"{name} is CMYK; it is converted to RGB, without its colour profile.")
        return _from_cmyk(raster)
    if kind not in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB):
        if kind in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
            raise InputError(
                f"{name} is a camera's raw file. Give it its own suffix, such as .dng."
            )
        space = getattr(kind, "name", kind)
        raise InputError(f"{name} is stored in the colour space {space}; save it as RGB or grey.")
    raster = _at_full_depth(_with_channels(raster, page, kind == PHOTOMETRIC.RGB), page)
    return _inverted(raster) if kind == PHOTOMETRIC.MINISWHITE else raster


def _mapped(raster: Raster, convert: Callable[[Array], Array], dtype: Any = None) -> Raster:
    return replace(
        raster, read=lambda box: convert(raster.read(box)), dtype=np.dtype(dtype or raster.dtype)
    )


def _with_channels(raster: Raster, page: TiffPage, rgb: bool) -> Raster:
    if "s" not in raster.axes:
        return raster
    extra = page.samplesperpixel - (3 if rgb else 1)
    unspecified = page.extrasamples[:1] == (EXTRASAMPLE.UNSPECIFIED,)
    alpha = extra == 1 and not unspecified and (rgb or bool(page.extrasamples))
    metadata = raster.metadata.but(
        colour=rgb and extra == alpha,
        alpha=alpha,
        premultiplied=alpha and page.extrasamples[:1] == (EXTRASAMPLE.ASSOCALPHA,),
    )
    return replace(raster, metadata=metadata)


def _at_full_depth(raster: Raster, page: TiffPage) -> Raster:
    """Rescale samples of under 8 bits to a byte, as PNG does. Deeper ones are counts, and stay."""
    bits = page.bitspersample
    if raster.dtype.kind not in "bu" or not isinstance(bits, int):
        return raster
    if bits < 8:
        levels = np.linspace(0, 255, 2**bits).round().astype(np.uint8)
        return _mapped(raster, lambda values: levels[values.astype(np.uint8)], np.uint8)
    if bits < 8 * raster.dtype.itemsize:
        return replace(raster, metadata=raster.metadata.but(ceiling=float(2**bits - 1)))
    return raster


def _inverted(raster: Raster) -> Raster:
    if raster.dtype.kind == "i":
        white = -1
    elif raster.dtype.kind == "f":
        white = 1
    else:
        white = int(raster.metadata.ceiling or np.iinfo(raster.dtype).max)

    def invert(values: Array) -> Array:
        light = np.asarray(white - values)
        if raster.metadata.alpha:
            axis = raster.axes.index("s")
            np.moveaxis(light, axis, 0)[-1] = np.moveaxis(values, axis, 0)[-1]
        return light

    return _mapped(raster, invert)


def _through_palette(raster: Raster, colormap: Array) -> Raster:
    # The standard asks for 16 bits, but some programs write 8.
    colours = (colormap >> 8 if colormap.max() > 255 else colormap).astype(np.uint8).T
    if (colours == colours[:, :1]).all():
        raster = replace(raster, metadata=raster.metadata.but(icc=None))
        return _mapped(raster, lambda values: colours[values.astype(np.intp), 0], np.uint8)

    def read(box: Box) -> Array:
        return np.asarray(colours[raster.read(box[:-1]).astype(np.intp), box[-1]])

    return replace(
        raster,
        read=read,
        shape=(*raster.shape, 3),
        dtype=colours.dtype,
        axes=raster.axes + "s",
        metadata=raster.metadata.but(colour=True),
    )


def _from_cmyk(raster: Raster) -> Raster:
    axis, full = raster.axes.index("s"), np.iinfo(raster.dtype).max

    def read(box: Box) -> Array:
        inks = raster.read((*box[:axis], slice(0, 4), *box[axis + 1 :]))
        clear = 1 - np.moveaxis(inks, axis, 0) / full
        light = np.rint(full * clear[:3][box[axis]] * clear[3]).astype(raster.dtype)
        return np.asarray(np.moveaxis(light, 0, axis))

    shape = (*raster.shape[:axis], 3, *raster.shape[axis + 1 :])
    return replace(
        raster, read=read, shape=shape, metadata=raster.metadata.but(colour=True, icc=None)
    )


def _is_decoded_as_rgb(page: TiffPage) -> bool:
    """Whether the decoder of a YCbCr page converts it to RGB itself."""
    if page.planarconfig != PLANARCONFIG.CONTIG:
        return False
    return page.compression in _JPEG or (
        page.compression in _JPEG_2000 and _jpeg_2000_gives_rgb(page)
    )


def _is_ycbcr(page: TiffPage) -> bool:
    """Whether a page is YCbCr. Aperio says so by its compression, not by the photometric tag."""
    stated = page.photometric == PHOTOMETRIC.YCBCR or page.compression == _APERIO_YCBCR
    return stated and page.samplesperpixel == 3


def _jpeg_2000_gives_rgb(page: TiffPage) -> bool:
    """The decoder converts if the stream is sYCC, subsampled, or uses a colour transform."""
    places = zip(page.dataoffsets, page.databytecounts, strict=False)
    page.parent.filehandle.seek(next((offset for offset, size in places if size), 0))
    header = page.parent.filehandle.read(_HEADER_BYTES)
    size = header.find(b"\xff\x4f\xff\x51") + 2
    if size < 2:
        return False
    style = header.find(b"\xff\x52", size + 2 + struct.unpack_from(">H", header, size + 2)[0])
    sycc = b"colr\1\0\0\0\0\0\x12" in header[:size]
    return sycc or header[size + 44] > 1 or header[style + 8] == 1


def _from_ycbcr(raster: Raster, page: TiffPage) -> Raster:
    """Convert YCbCr to RGB, by section 21 of TIFF 6.0."""
    axis, full = raster.axes.index("s"), 2**page.bitspersample - 1
    half = (full + 1) // 2
    red, green, blue = _rational_tag(page, _COEFFICIENTS, (0.299, 0.587, 0.114))
    black, white = (
        _rational_tag(page, _REFERENCE, (0, full, half, full, half, full)).reshape(3, 2).T
    )
    r, b = 2 - 2 * red, 2 - 2 * blue
    mixing = np.array([[1, 0, r], [1, -b * blue / green, -r * red / green], [1, b, 0]])
    mixing = (mixing * [full, half - 1, half - 1] / (white - black)).astype(np.float32)

    def read(box: Box) -> Array:
        stored = raster.read((*box[:axis], slice(0, 3), *box[axis + 1 :]))
        light = (np.moveaxis(stored, axis, -1) - black.astype(np.float32)) @ mixing[box[axis]].T
        return np.asarray(np.moveaxis(np.rint(light).clip(0, full), -1, axis), raster.dtype)

    return replace(raster, read=read)


def _rational_tag(page: TiffPage, code: int, default: tuple[float, ...]) -> Array:
    pairs = np.ravel(page.tags.valueof(code, ()))
    return np.array(pairs[::2] / pairs[1::2] if len(pairs) == 2 * len(default) else default, float)
