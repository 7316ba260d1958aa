"""The OME-Zarr 0.5 attributes that put a result where its input was."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from ..base.metadata import Metadata
from ..base.units import ARCSECONDS

_TYPES = {"t": "time", "c": "channel"}
_RED_GREEN_BLUE = ("FF0000", "00FF00", "0000FF", "FFFFFF")
_STAINS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def image_attributes(
    metadata: Metadata,
    axes: Sequence[str],
    levels: Mapping[str, Mapping[str, int]],
    ranges: Sequence[tuple[float, float]],
    dtype: np.dtype[Any],
) -> dict[str, Any]:
    """The value of an image's attribute `ome`.

    `axes` are some of t, c, z, y and x. `levels` gives for each array's path, finest first, how
    many samples it averages along an axis, if more than one. `ranges` has the least and the
    greatest value of each channel.
    """
    grid = _grid(metadata)
    multiscale = {
        "name": "image",
        "type": "mean",
        "axes": [_axis(name, grid[name][2]) for name in axes],
        "datasets": [
            _dataset(path, [(*grid[name][:2], factors.get(name, 1)) for name in axes])
            for path, factors in levels.items()
        ],
    }
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if channels := _channels(
        metadata if "z" not in axes else metadata.but(planes=1), ranges, dtype
    ):
        ome["omero"] = {"channels": channels}
    return ome


def _grid(metadata: Metadata) -> dict[str, tuple[float, float, str | None]]:
    """The step, the origin and the unit of each axis."""
    if metadata.unit in ARCSECONDS:  # OME has no angles; they stay in unsmear's own attributes.
        metadata = metadata.but(pixel_size=None, plane_spacing=None, origin=None, plane_origin=None)
    steps = (metadata.plane_spacing, *(metadata.pixel_size or (None, None)))
    origins = (metadata.plane_origin, *(metadata.origin or (None, None)))
    stated = {
        name: (step, origin, metadata.unit)
        for name, step, origin in zip("zyx", steps, origins, strict=True)
    }
    stated["t"] = metadata.time_step, metadata.time_origin, metadata.time_unit
    return {"c": (1.0, 0.0, None)} | {
        # An origin means nothing on an axis that is counted in samples.
        name: (step, origin or 0.0, unit) if step else (1.0, 0.0, None)
        for name, (step, origin, unit) in stated.items()
    }


def _axis(name: str, unit: str | None) -> dict[str, str]:
    return {"name": name, "type": _TYPES.get(name, "space")} | ({"unit": unit} if unit else {})


def _dataset(path: str, axes: list[tuple[float, float, int]]) -> dict[str, Any]:
    scale = [step * factor for step, _, factor in axes]
    # A mean of samples lies at their middle.
    shift = [origin + step * (factor - 1) / 2 for step, origin, factor in axes]
    return {
        "path": path,
        "coordinateTransformations": [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": shift},
        ],
    }


def _channels(
    metadata: Metadata, ranges: Sequence[tuple[float, float]], dtype: np.dtype[Any]
) -> list[dict[str, Any]]:
    names, colour = metadata.labels(len(ranges)), metadata.colour or metadata.samples > 1
    if not (names or metadata.channel_colours or colour):
        return []
    usual: tuple[str, ...] = _STAINS if len(ranges) > 1 else ("FFFFFF",)
    if colour:
        usual = _RED_GREEN_BLUE[: max(3, metadata.samples)]
    tints, channels = cycle(metadata.channel_colours or usual), []
    for number, (start, end) in enumerate(ranges):
        low, high = (
            (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (start, end)
        )
        shown = (low, high) if colour else (start, end)
        window = dict(
            zip(("min", "max", "start", "end"), map(float, (low, high, *shown)), strict=True)
        )
        name = names[number] if names else str(number)
        channels.append(
            {"label": name, "color": next(tints), "window": window, "active": name != "alpha"}
        )
    return channels
