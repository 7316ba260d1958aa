"""OME-TIFF: a page for each plane and channel, with a pyramid."""

from pathlib import Path
from typing import Any

from ..base.format import Pixels
from ..base.metadata import MICROMETRES, SYMBOLS, Metadata
from .pyramid import Layout, write_pyramid

# OME has no such types; each becomes the nearest that holds its values.
_WIDER = {"float16": "float32", "int64": "float64", "uint64": "float64"}


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    channels, rows, columns = pixels.shape
    samples = channels if metadata.colour or metadata.alpha else 1
    sizes = {"Z": metadata.planes, "C": channels // samples // metadata.planes}
    sizes |= {"Y": rows, "X": columns} | ({"S": samples} if samples > 1 else {})
    description = {"axes": "".join(sizes)} | _physical_sizes(metadata)
    if metadata.channel_names and samples == 1:
        # XML cannot hold control characters, even escaped.
        names = ["".join(filter(str.isprintable, name)) for name in metadata.channel_names]
        description["Channel"] = {"Name": names}
    layout = Layout(
        shape=tuple(sizes.values()),
        samples=samples,
        description=description,
        ome=True,
        pyramid=True,
        dtype=_WIDER.get(pixels.dtype.name),
    )
    write_pyramid(path, pixels, metadata, layout, workers)


def _physical_sizes(metadata: Metadata) -> dict[str, Any]:
    if metadata.pixel_size is None or metadata.unit not in MICROMETRES:
        return {}
    sizes = dict(zip("YXZ", (*metadata.pixel_size, metadata.plane_spacing), strict=True))
    stated = {f"PhysicalSize{axis}": size for axis, size in sizes.items() if size}
    return stated | {f"{key}Unit": SYMBOLS[metadata.unit] for key in stated}
