"""OME-TIFF: a page for each plane and channel, with a pyramid."""

from pathlib import Path
from typing import Any

from ..metadata import MICROMETRES, SYMBOLS, Metadata
from .formats import Pixels
from .tiff_pyramid import Layout, write_pyramid

# OME has no such types; each becomes the nearest that holds its values.
_WIDER = {"float16": "float32", "int64": "float64", "uint64": "float64"}


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    channels, rows, columns = pixels.shape
    interleaved = metadata.colour or metadata.alpha
    if interleaved:
        axes, shape = "YXS", (rows, columns, channels)
        description: dict[str, Any] = {"axes": axes}
    else:
        description = {"axes": "ZCYX"}
        if metadata.channel_names:
            description["Channel"] = {"Name": [_as_xml(name) for name in metadata.channel_names]}
    layout = Layout(
        shape=shape
        if interleaved
        else (metadata.planes, channels // metadata.planes, rows, columns),
        samples=channels if interleaved else 1,
        description=description | _physical_sizes(metadata),
        ome=True,
        pyramid=True,
        dtype=_WIDER.get(pixels.dtype.name),
    )
    write_pyramid(path, pixels, metadata, layout, workers)


def _as_xml(text: str) -> str:
    """tifffile escapes markup, but leaves text alone that looks as if it were escaped already."""
    from xml.sax.saxutils import escape

    return escape("".join(filter(str.isprintable, text)), {'"': "&quot;"})


def _physical_sizes(metadata: Metadata) -> dict[str, Any]:
    if metadata.pixel_size is None or metadata.unit not in MICROMETRES:
        return {}
    sizes = dict(zip("YXZ", (*metadata.pixel_size, metadata.plane_spacing), strict=True))
    stated = {f"PhysicalSize{axis}": size for axis, size in sizes.items() if size}
    return stated | {f"{key}Unit": SYMBOLS[metadata.unit] for key in stated}
