"""One writer for each format, behind one check and one atomic write."""

import math
from importlib import import_module
from pathlib import Path

from ....stages.errors import InputError
from ....stages.journal import warn
from ..atomic import replacing
from ..fits_support import astropy_fits
from ..limits import MAX_DECODED_BYTES
from ..metadata import Metadata
from ..stack import Stack
from .formats import FORMATS, Format, Pixels

__all__ = ["PICTURE_SUFFIXES", "Pixels", "check_output", "write_picture"]

PICTURE_SUFFIXES = tuple(FORMATS)
_ADVICE = "Write a .tif or .zarr to keep everything."


def check_output(path: Path, stack: Stack) -> None:
    """Before the run: refuse a format that cannot hold the result, and warn of what it loses."""
    kind = _format_of(path)
    if kind.module == "fits":
        astropy_fits(str(path))
    _check_fits_in(kind, path, stack)
    losses = _losses(kind, stack)
    if losses:
        keeper = "Write a .fits or .zarr to keep them." if losses == [_SKY] else _ADVICE
        warn(f"{path.name} will lose {' and '.join(losses)}. {keeper}")


def write_picture(path: Path, pixels: Pixels, metadata: Metadata, workers: int = 1) -> None:
    """Write pixels (c, y, x), alpha last. The file appears complete or not at all."""
    writer = import_module(f".{_format_of(path).module}", __name__)
    with replacing(path) as draft:
        writer.write(draft, pixels, metadata, workers)


def _format_of(path: Path) -> Format:
    for suffix, kind in FORMATS.items():
        if path.name.lower().endswith(suffix):
            return kind
    raise InputError(
        f"{path}: the output's name must end in .png, .jpg, .bmp, .tif, .ome.tif, .fits or .zarr."
    )


def _check_fits_in(kind: Format, path: Path, stack: Stack) -> None:
    channels, rows, columns = stack.shape
    if kind.depths and (channels not in (1, 3) or stack.metadata.planes > 1):
        raise InputError(
            f"{path}: {kind.name} holds one grey or colour picture, but the result has {channels} "
            f"channels or planes. {_ADVICE}"
        )
    too_large = not kind.streamed and 4 * math.prod(stack.shape[1:]) > MAX_DECODED_BYTES
    if max(rows, columns) > kind.max_side or too_large:
        raise InputError(
            f"{path}: {columns:,} × {rows:,} pixels are too many for {kind.name}. {_ADVICE}"
        )


_SKY = "the sky coordinates"


def _losses(kind: Format, stack: Stack) -> list[str]:
    metadata, losses = stack.metadata, []
    if kind.depths and stack.dtype.name not in kind.depths:
        losses.append(f"depth or range ({stack.dtype.name} becomes {kind.depths[-1]})")
    if metadata.alpha and not kind.alpha:
        losses.append("the alpha channel")
    if metadata.icc and not kind.profile:
        losses.append("the colour profile")
    if kind.depths and metadata.channel_names and not metadata.colour:
        losses.append("the channel names")
    if kind.module != "fits" and "CTYPE1" in (metadata.fits_header or ""):
        losses.append(_SKY)
    if metadata.geotiff and "tiff" not in kind.module:
        losses.append("the map coordinates")
    return losses
