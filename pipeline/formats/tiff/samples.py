"""Turns what a TIFF stores (palette entries, ink, few bits) into amounts of light."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffPage

from ....stages.errors import InputError
from ....stages.journal import notice
from ....stages.model import Array
from ..base.raster import Box, Raster
from .luma import from_luma, holds_luma, is_decoded_as_rgb


def interpreted(raster: Raster, page: TiffPage, name: str) -> Raster:
    kind = page.photometric
    if holds_luma(page) and is_decoded_as_rgb(page):
        kind = PHOTOMETRIC.RGB
    elif holds_luma(page) and (page.subsampling in (None, (1, 1)) or page.compression == 33003):
        kind, raster = PHOTOMETRIC.RGB, from_luma(raster, page)
    if kind == PHOTOMETRIC.PALETTE and (page.parent.is_imagej or page.parent.is_ome):
        kind = PHOTOMETRIC.MINISBLACK  # The samples are counts, and the palette a way to show them.
    if kind == PHOTOMETRIC.PALETTE and page.samplesperpixel == 1 and page.colormap is not None:
        return _through_palette(raster, page.colormap)
    if kind == PHOTOMETRIC.SEPARATED and page.samplesperpixel == 4 and raster.dtype.kind == "u":
        notice(f"{name} is CMYK; it is converted to RGB, without its colour profile.")
        return _from_inks(raster)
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
    """Fewer than eight bits are spread over a byte, as in PNG. More are counts, and are kept."""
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


def _from_inks(raster: Raster) -> Raster:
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
