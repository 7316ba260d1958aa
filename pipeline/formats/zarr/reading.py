"""Zarr 2 and 3: plain arrays, xarray's stores, OME-Zarr and our own results."""

import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
import zarr
from zarr.core.sync import sync

from ....stages.errors import InputError
from ....stages.model import Array
from ..base.arrays import letters_for, with_colour
from ..base.cache import WHOLE
from ..base.limits import MAX_DECODED_BYTES, MAX_PIECE_BYTES, check_decodable
from ..base.metadata import Metadata
from ..base.ome_xml import with_image
from ..base.quiet import quietly
from ..base.raster import Box, Location, Raster
from .collections import SERIES, is_picture, pictures_under, series_of
from .ome import check_version, described, ome_attributes
from .state import finished_state
from .stores import root_of


def open_zarr(location: Location) -> Raster:
    root, name = root_of(location), location.name.rstrip("/")
    check_version(ome_attributes(root), name)
    part = location.part or _only_picture(root, name)
    with quietly():  # About codecs.
        node = root.get(part) if part and isinstance(root, zarr.Group) else root
        if node is None or (part and node is root):
            raise InputError(f"{name}: the store has no picture {part}.")
        if isinstance(node, zarr.Array):
            return _open_plain(node, name)
        if "unsmear" in node.attrs:
            return _open_own(node, Location(location.path / part, name))
        if "multiscales" not in ome_attributes(node):
            return open_zarr(Location(location.path, name, f"{part}/{_only_picture(node, name)}"))
        return _open_ome(node, name, _from_ome_xml(root, part))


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
    axes = "".join(group["image"].metadata.dimension_names)
    axes = axes.replace("c", "s") if metadata.colour or metadata.alpha else axes
    raster = _windowed(group["image"], location.name, axes, metadata.but(times=1))
    return _unfolded(raster) if metadata.planes > 1 and "z" not in axes else raster


def _unfolded(raster: Raster) -> Raster:
    planes = raster.metadata.planes
    channels = raster.shape[0] // planes

    def read(box: Box) -> Array:
        block = raster.read((slice(box[0].start * channels, box[0].stop * channels), *box[2:]))
        return block.reshape(-1, channels, *block.shape[1:])[:, box[1]]

    return replace(raster, read=read, shape=(planes, channels, *raster.shape[1:]), axes="zcyx")


def _open_ome(group: Any, name: str, metadata: Metadata) -> Raster:
    ome = ome_attributes(group)
    array = group[ome["multiscales"][0]["datasets"][0]["path"]]
    axes, metadata = described(ome, array.ndim, name, metadata)
    return _windowed(array, name, *with_colour(axes, array.shape, metadata))


def _from_ome_xml(root: Any, part: str) -> Metadata:
    """What bioformats2raw keeps beside the pictures, such as their optics."""
    if SERIES not in ome_attributes(root):
        return Metadata()
    stored = sync((root.store_path / "OME/METADATA.ome.xml").get())
    try:
        document = ElementTree.fromstring(stored.to_bytes() if stored else b"")
        image = document.findall("{*}Image")[series_of(root).index(part)]
    except (ElementTree.ParseError, LookupError, ValueError):
        return Metadata()
    return with_image(Metadata(), document, image)


def _only_picture(node: Any, name: str) -> str:
    """The path of the one picture that is meant, or an error that says which there are."""
    ome, parts = ome_attributes(node), pictures_under(node)
    if is_picture(node):
        return ""
    if kind := next((kind for kind in ("plate", "well") if kind in ome and parts), None):
        raise InputError(
            f"{name} is a {kind} of separate pictures. Name one of them, such as {name}/{parts[0]}."
        )
    if not parts:
        raise InputError(f"{name} is a Zarr group that holds no picture.")
    if len(parts) > 1 and "image" not in parts:
        raise InputError(
            f"{name} holds several pictures ({', '.join(parts[:10])}). Name one of them, "
            f"such as {name}/{parts[0]}."
        )
    return "image" if "image" in parts else parts[0]
