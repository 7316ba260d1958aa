"""Tiled TIFF. It becomes a BigTIFF with a pyramid once it is too large to view whole."""

from pathlib import Path

from ..base.format import Pixels
from ..base.metadata import Metadata
from .pyramid import Layout, write_pyramid

_PYRAMID_FROM = 8192
# TIFF has no tags for these, so they go into the description.
_NOTED = ("ceiling", "channel_names", "plane_spacing", "pixel_size", "unit", "psf_layout")


def write(path: Path, pixels: Pixels, metadata: Metadata, workers: int) -> None:
    channels, rows, columns = pixels.shape
    planes = metadata.planes
    samples = channels // planes
    sizes = {
        "Z": planes,
        "Y": rows,
        "X": columns,
        "S" if metadata.colour or metadata.alpha else "C": samples,
    }
    sizes = {axis: n for axis, n in sizes.items() if n > 1 or axis in "YX"}
    notes = {key: value for key, value in metadata.to_json().items() if key in _NOTED}
    layout = Layout(
        shape=tuple(sizes.values()),
        samples=samples,
        description={"axes": "".join(sizes), "unsmear": notes},
        ome=False,
        pyramid=max(rows, columns) > _PYRAMID_FROM,
    )
    write_pyramid(path, pixels, metadata, layout, workers)
