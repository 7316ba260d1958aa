"""Zarr 2 and 3: plain arrays, xarray's stores, OME-Zarr and our own results."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from ....stages.errors import InputError
from ....stages.model import Array
from ..base.arrays import letters_for, with_colour
from ..base.cache import WHOLE
from ..base.limits import MAX_DECODED_BYTES, MAX_PIECE_BYTES, check_decodable
from ..base.metadata import Metadata
from ..base.quiet import quietly
from ..base.raster import Box, Location, Raster
from .state import finished_state

_OME_TYPES = {"time": "t", "channel": "c"}


def open_zarr(location: Location) -> Raster:
    if location.part is not None:
        raise InputError(f"{location.name}: name a part of a Zarr store by its folder.")
    with quietly():  # About codecs and stray files.
        node: Any = zarr.open(location.path, mode="r")
        if isinstance(node, zarr.Array):
            return _open_plain(node, location.name)
        attributes = dict(node.attrs)
        if "unsmear" in attributes:
            return _open_own(node, location)
        ome = attributes.get("ome", attributes)
        if "multiscales" in ome:
            return _open_ome(node, ome, location.name)
        return _open_member(node, ome, location)


def _windowed(array: Any, name: str, axes: str, metadata: Metadata) -> Raster:
    dtype, key = np.dtype(array.dtype), object()
    piece, whole = (math.prod(shape) * dtype.itemsize for shape in (array.chunks, array.shape))
    check_decodable(name, piece)
    held = whole if piece > MAX_PIECE_BYTES and whole <= MAX_DECODED_BYTES else 0

    def read(box: Box) -> Array:
        return np.asarray((WHOLE.get(key, lambda: array[...]) if held else array)[box])

    return Raster(read, array.shape, dtype, axes, metadata, held_bytes=held)


def _open_plain(array: Any, name: str) -> Raster:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    axes = letters_for(names or [None] * array.ndim)
    return _windowed(array, name, *with_colour(axes, array.shape, Metadata()))


def _open_own(group: Any, location: Location) -> Raster:
    metadata = Metadata.from_json(finished_state(location.path)["metadata"])
    axes = "syx" if metadata.colour or metadata.alpha else "cyx"
    raster = _windowed(group["image"], location.name, axes, metadata)
    return _unfolded(raster) if metadata.planes > 1 else raster


def _unfolded(raster: Raster) -> Raster:
    planes = raster.metadata.planes
    channels = raster.shape[0] // planes

    def read(box: Box) -> Array:
        block = raster.read((slice(box[0].start * channels, box[0].stop * channels), *box[2:]))
        return block.reshape(-1, channels, *block.shape[1:])[:, box[1]]

    return replace(raster, read=read, shape=(planes, channels, *raster.shape[1:]), axes="zcyx")


def _open_ome(group: Any, ome: dict[str, Any], name: str) -> Raster:
    pyramid = ome["multiscales"][0]
    finest = pyramid["datasets"][0]
    array = group[finest["path"]]
    # Before version 0.4 the axes were bare names, and before 0.3 always the same five.
    axes = [
        a if isinstance(a, dict) else {"name": a}
        for a in pyramid.get("axes", "tczyx"[-array.ndim :])
    ]
    letters = letters_for(_OME_TYPES.get(axis.get("type", ""), axis["name"]) for axis in axes)
    if len(letters) != array.ndim:
        raise ValueError(f"it names {len(letters)} axes for an array of shape {array.shape}")
    labels = tuple(str(c.get("label") or "") for c in ome.get("omero", {}).get("channels", []))
    metadata = Metadata(channel_names=labels if all(labels) else ())
    scale = np.ones(array.ndim)
    for holder in (finest, pyramid):
        for step in holder.get("coordinateTransformations", []):
            scale = scale * step.get("scale", 1)
    if "x" in letters:
        size = dict(zip(letters, scale, strict=True))
        unit = axes[letters.index("x")].get("unit")
        metadata = metadata.with_pixel_size(size["y"], size["x"], unit, size.get("z"))
    return _windowed(array, name, *with_colour(letters, array.shape, metadata))


def _open_member(group: Any, ome: dict[str, Any], location: Location) -> Raster:
    """A group that is not itself a picture: take its only one, or say which there are."""
    name = location.name.rstrip("/")
    if "plate" in ome or "well" in ome:
        kind, entries = ("plate", "wells") if "plate" in ome else ("well", "images")
        inside = ome[kind][entries][0]["path"] + ("/0" if kind == "plate" else "")
        raise InputError(
            f"{name} is a {kind} of separate pictures. Name one of them, such as {name}/{inside}."
        )
    members = {
        key: member
        for key, member in group.members()
        if (member.ndim >= 2 if isinstance(member, zarr.Array) else _is_pyramid(member))
    }
    if not members:
        raise InputError(f"{name} is a Zarr group that holds no picture.")
    if len(members) > 1 and "image" not in members:
        raise InputError(
            f"{name} holds several pictures ({', '.join(sorted(members)[:10])}). Name one of them, "
            f"such as {name}/{min(members)}."
        )
    key = "image" if "image" in members else min(members)
    return open_zarr(Location(location.path / key, location.name))


def _is_pyramid(group: Any) -> bool:
    return "multiscales" in group.attrs.get("ome", group.attrs)
