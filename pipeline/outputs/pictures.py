"""Results as single files: one check before the run, and one atomic write."""

import math
from pathlib import Path

from ...stages.errors import InputError
from ...stages.journal import warn
from ..formats import formats, writers
from ..formats.base.atomic import replacing
from ..formats.base.format import Format, Pixels
from ..formats.base.limits import MAX_DECODED_BYTES
from ..formats.base.metadata import Metadata
from ..formats.base.slabs import plane_by_plane
from ..inputs.stack import Stack

_ADVICE = "Write a .tif or .zarr to keep everything."


def check_output(path: Path, stack: Stack) -> None:
    """Before the run: refuse a format that cannot hold the result, and warn of what it loses."""
    kind = _format_of(path)
    kind.require(str(path))
    _check_fits_in(kind, path, stack)
    losses = _losses(kind, stack)
    if losses:
        keeper = "Write a .fits or .zarr to keep them." if losses == [_SKY] else _ADVICE
        warn(f"{path.name} will lose {' and '.join(losses)}. {keeper}")


def write_picture(path: Path, pixels: Pixels, metadata: Metadata, workers: int = 1) -> None:
    """Write pixels (c, y, x), alpha last. The file appears complete or not at all."""
    write = _format_of(path).write
    assert write
    with replacing(path) as draft, plane_by_plane(pixels, metadata, draft.parent) as planes:
        write(draft, planes, metadata, workers)


def _format_of(path: Path) -> Format:
    for suffix, kind in writers().items():
        if path.name.lower().endswith(suffix):
            return kind
    endings = ", ".join(kind.written_as[0] for kind in formats() if kind.written_as)
    raise InputError(f"{path}: the output's name must end in {endings} or .zarr.")


def _check_fits_in(kind: Format, path: Path, stack: Stack) -> None:
    channels, rows, columns = stack.shape
    if kind.depths and stack.metadata.times > 1:
        raise InputError(
            f"{path}: {kind.name} holds one picture, but the result has {stack.metadata.times} "
            f"time points. {_ADVICE}"
        )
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
    if metadata.alpha and "alpha" not in kind.keeps:
        losses.append("the alpha channel")
    if metadata.icc and "profile" not in kind.keeps:
        losses.append("the colour profile")
    if kind.depths and metadata.channel_names and not metadata.colour:
        losses.append("the channel names")
    if "sky" not in kind.keeps and "CTYPE1" in (metadata.fits_header or ""):
        losses.append(_SKY)
    if metadata.geotiff and "map" not in kind.keeps:
        losses.append("the map coordinates")
    return losses
