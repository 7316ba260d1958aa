"""The OME-Zarr 0.5 description of a store."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from ...formats.base.metadata import Metadata
from .levels import Level

_RED_GREEN_BLUE = ("FF0000", "00FF00", "0000FF")
_STAINS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def describe(levels: Sequence[Level], metadata: Metadata) -> dict[str, Any]:
    # OME has no angles; a size on the sky stays in unsmear's own attributes.
    is_length = metadata.pixel_size and metadata.unit not in ("arcsecond", "degree")
    pixel = metadata.pixel_size if is_length and metadata.pixel_size else (1.0, 1.0)
    unit = {"unit": metadata.unit} if is_length and metadata.unit else {}
    multiscale = {
        "name": "image",
        "type": "mean",
        "axes": [
            {"name": "c", "type": "channel"},
            *({"name": name, "type": "space", **unit} for name in "yx"),
        ],
        "datasets": [_dataset(level, pixel) for level in levels],
    }
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if names := metadata.labels(levels[0].channels):
        ome["omero"] = {"channels": _channels(names, levels[-1], metadata.colour)}
    return ome


def _dataset(level: Level, pixel: tuple[float, float]) -> dict[str, Any]:
    factor = 2**level.number
    scale = [1.0, *(size * factor for size in pixel)]
    shift = [0.0, *(size * (factor - 1) / 2 for size in pixel)]
    return {
        "path": level.name,
        "coordinateTransformations": [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": shift},
        ],
    }


def _channels(names: list[str], overview: Level, colour: bool) -> list[dict[str, Any]]:
    tints = cycle(_RED_GREEN_BLUE if colour else _STAINS if len(names) > 1 else ["FFFFFF"])
    channels = []
    for name, tint, plane in zip(names, tints, np.asarray(overview.array[:]), strict=False):
        start, end = float(plane.min()), float(plane.max())
        low, high = start, end
        if plane.dtype.kind in "iu":
            low, high = float(np.iinfo(plane.dtype).min), float(np.iinfo(plane.dtype).max)
        window = {
            "min": low,
            "max": high,
            "start": low if colour else start,
            "end": high if colour else end,
        }
        channels.append({"label": name, "color": tint, "window": window, "active": name != "alpha"})
    return channels
