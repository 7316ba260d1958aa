"""Results as single files: one check before the run, and one atomic write."""

import math
from collections.abc import Sequence

from ...stages.errors import InputError
from ...stages.journal import notice, warn
from ...stages.model import Array, Source
from ..formats import formats, writers
from ..formats.base.format import Format
from ..formats.base.limits import MAX_DECODED_BYTES
from ..formats.base.metadata import Metadata
from ..formats.base.pixels import upside_down, with_srgb_curve
from ..inputs.frames import FrameSet
from ..storage import AnyPath, replacing
from .losses import WORDS, stated_in

_RICHEST_FORMATS = ".tif", ".ome.tif", ".fits"
_ADVICE = "Write a .tif or .zarr to keep everything."


def check_output(path: AnyPath, frames: FrameSet) -> None:
    """Before the run: refuse a format that cannot hold the result, and warn of what it loses."""
    kind = _format_of(path)
    kind.require(str(path))
    _check_fits_in(kind, path, frames)
    stated = stated_in(_as_written(kind, frames.metadata))
    lost = [name for name in stated if name not in kind.keeps]
    words = [WORDS[name] for name in lost]
    if kind.depths and frames.dtype.name not in kind.depths:
        words.insert(0, f"depth or range ({frames.dtype.name} becomes {kind.depths[-1]})")
    if words:
        lossless = [end for end in _RICHEST_FORMATS if {*stated} <= {*writers()[end].keeps}]
        advice = " or ".join([*lossless[:1], ".zarr"])
        listing = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
        warn(f"{path.name} will lose {listing}. Write a {advice} to keep everything.")
    if kind.depths and frames.metadata.camera_raw:
        notice(f"{path.name} gets sRGB's curve. Write a .tif to keep the light linear.")
    if kind.top_down and frames.metadata.bottom_up:
        notice(f"The input is stored bottom-up, so its first row is the last of {path.name}.")


def write_picture(
    path: AnyPath, pixels: Source | Array, metadata: Metadata, workers: int = 1
) -> None:
    """Write pixels (t, z, c, y, x), alpha last. The file appears complete or not at all."""
    kind = _format_of(path)
    assert kind.write
    pixels = pixels if isinstance(pixels, Source) else Source.of(pixels)
    with replacing(path, keep=True) as draft:
        kind.write(draft, _converted(kind, pixels, metadata), _as_written(kind, metadata), workers)


def write_series(
    path: AnyPath, pictures: Sequence[tuple[str, Source, Metadata]], workers: int = 1
) -> None:
    """Write several named pictures into one OME-TIFF."""
    from ..formats.tiff.writing import write_all

    kind = _format_of(path)
    series = [
        (name, _converted(kind, pixels, metadata), metadata) for name, pixels, metadata in pictures
    ]
    with replacing(path, keep=True) as draft:
        write_all(draft, series, workers)


def _converted(kind: Format, pixels: Source, metadata: Metadata) -> Source:
    """The pixels with the tone curve and the order of rows that the format expects."""
    if kind.depths and metadata.camera_raw:
        return with_srgb_curve(pixels)
    return upside_down(pixels) if kind.top_down and metadata.bottom_up else pixels


def _as_written(kind: Format, metadata: Metadata) -> Metadata:
    """Camera raw data that get the sRGB curve must lose their linear profile."""
    return metadata.but(icc=None) if kind.depths and metadata.camera_raw else metadata


def _format_of(path: AnyPath) -> Format:
    for suffix, kind in writers().items():
        if path.name.lower().endswith(suffix):
            return kind
    endings = ", ".join(kind.written_as[0] for kind in formats() if kind.written_as)
    raise InputError(f"{path}: the output's name must end in {endings} or .zarr.")


def _check_fits_in(kind: Format, path: AnyPath, frames: FrameSet) -> None:
    times, planes, channels, rows, columns = frames.sizes.values()
    if kind.depths and times > 1:
        raise InputError(
            f"{path}: {kind.name} holds one picture, but the result has {times} "
            f"time points. {_ADVICE}"
        )
    if kind.depths and (channels not in (1, 3) or planes > 1):
        raise InputError(
            f"{path}: {kind.name} holds one grey or colour picture, but the result has "
            f"{planes * channels} channels or planes. {_ADVICE}"
        )
    too_large = not kind.streamed and 4 * math.prod(frames.shape[1:]) > MAX_DECODED_BYTES
    if max(rows, columns) > kind.max_side or too_large:
        raise InputError(
            f"{path}: {columns:,} × {rows:,} pixels are too many for {kind.name}. {_ADVICE}"
        )
