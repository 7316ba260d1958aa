"""Zarr 2 and 3: plain arrays, xarray's stores, OME-Zarr and unsmear's results."""

import math
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.core.sync import sync

from ....stages.errors import InputError
from ....stages.model import Array
from ...storage import AnyPath
from ..base.arrays import letters_for, open_array, with_colour
from ..base.cache import decoding_once
from ..base.labelled import unpacked
from ..base.libraries import quietly
from ..base.limits import MAX_DECODED_BYTES, MAX_PIECE_BYTES, check_decodable
from ..base.metadata import Metadata
from ..base.ome_xml import with_ome_xml
from ..base.raster import Box, Location, Raster
from .collections import SERIES, is_picture, pictures_under, root_of, series_of
from .ome import check_version, described, ome_attributes
from .state import finished_state_in


def open_zarr(location: Location) -> Raster:
    root, name = root_of(location), location.name.rstrip("/")
    if isinstance(root, zarr.Array) and not location.part and _is_group(location.path.parent):
        # The array's coordinates lie beside it, in its group.
        return open_zarr(Location(location.path.parent, name, location.path.name))
    check_version(ome_attributes(root), name)
    part = location.part or _only_picture(root, name)
    with quietly():  # Zarr warns of codecs.
        node = root.get(part) if part and isinstance(root, zarr.Group) else root
        if node is None or (part and node is root):
            raise InputError(f"{name}: the store has no picture {part}.")
        if isinstance(node, zarr.Array):
            return _open_plain(node, name, root)
        if "unsmear" in node.attrs:
            return _open_result(node, name)
        if "multiscales" not in ome_attributes(node):
            return open_zarr(Location(location.path, name, f"{part}/{_only_picture(node, name)}"))
        return _open_ome(node, name, _from_ome_xml(root, part))


def _is_group(path: AnyPath) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup"))


def _open_result(group: Any, name: str) -> Raster:
    state = finished_state_in(group.attrs, name)
    metadata, image = Metadata.from_json(state["metadata"]), group["image"]
    if "estimates" in group:
        raster = _open_with_axes(image, name, "".join(image.metadata.dimension_names), metadata)
    else:  # xarray has saved it again, and its metadata hold only if it was not cropped.
        raster, (folded, *sides) = _open_plain(image, name, group), state["record"]["shape"]
        if raster.axes[-2:] != "yx" or [folded, *sides] != [
            prod(raster.shape[:-2]),
            *raster.shape[-2:],
        ]:
            return raster
    axes = raster.axes.replace("c", "s") if metadata.colour or metadata.alpha else raster.axes
    raster = replace(raster, axes=axes, metadata=metadata.but(times=1))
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
    return _open_with_axes(array, name, *with_colour(axes, array.shape, metadata))


def _from_ome_xml(root: Any, part: str) -> Metadata:
    """What bioformats2raw keeps beside the pictures, such as their optics."""
    if SERIES not in ome_attributes(root):
        return Metadata()
    stored = sync((root.store_path / "OME/METADATA.ome.xml").get())
    series = series_of(root)
    if not stored or part not in series:
        return Metadata()
    return with_ome_xml(Metadata(), stored.to_bytes(), series.index(part))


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
    if own := [part for part in ("hyperstack", "image") if part in parts]:  # As `restore` gives.
        return own[0]
    if len(parts) > 1:
        raise InputError(
            f"{name} holds several pictures ({', '.join(parts[:10])}). Name one of them, "
            f"such as {name}/{parts[0]}."
        )
    return parts[0]


def _open_with_axes(array: Any, name: str, axes: str, metadata: Metadata) -> Raster:
    raster = Raster(lambda box: np.asarray(array[box]), array.shape, np.dtype(array.dtype), axes)
    return _caching_large_chunks(replace(raster, metadata=metadata), array, name)


def _open_plain(array: Any, name: str, root: Any) -> Raster:
    """Open an array that is not OME-Zarr; through xarray, if a group holds its coordinates."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if names and root is not array and (labelled := _as_xarray(array)) is not None:
        return _caching_large_chunks(open_array(labelled, name), array, name)
    axes = letters_for(names or [None] * array.ndim)
    raster = _open_with_axes(array, name, *with_colour(axes, array.shape, Metadata()))
    return unpacked(raster, array.attrs)


def _as_xarray(array: Any) -> xr.DataArray | None:
    group, _, name = array.path.rpartition("/")
    options: dict[str, Any] = {"chunks": None, "consolidated": False, "decode_coords": "all"}
    for times in (True, False):  # Some calendars need a library that may not be installed.
        try:
            whole: xr.Dataset = xr.open_zarr(
                array.store, group or None, decode_times=times, **options
            )
            return whole.data_vars[name]
        except (KeyError, ValueError, TypeError):  # Another program's group.
            continue
    return None


def _caching_large_chunks(raster: Raster, array: Any, name: str) -> Raster:
    """Decode the whole array once, if its chunks are too large to decode for every window."""
    piece, whole = (math.prod(n) * raster.dtype.itemsize for n in (array.chunks, array.shape))
    check_decodable(name, piece)
    if piece <= MAX_PIECE_BYTES or whole > MAX_DECODED_BYTES:
        return raster
    read = decoding_once(lambda: raster.read(tuple(slice(0, n) for n in raster.shape)))
    return replace(raster, read=read, held_bytes=whole)
