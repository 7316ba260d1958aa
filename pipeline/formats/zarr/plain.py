"""Arrays that are no OME-Zarr. Those with named dimensions are read as xarray reads them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ....stages.model import Array
from ..base.arrays import letters_for, open_array, with_colour
from ..base.cache import WHOLE
from ..base.labelled import unpacked
from ..base.limits import MAX_DECODED_BYTES, MAX_PIECE_BYTES, check_decodable
from ..base.metadata import Metadata
from ..base.raster import Box, Raster


def windowed(array: Any, name: str, axes: str, metadata: Metadata) -> Raster:
    raster = Raster(lambda box: np.asarray(array[box]), array.shape, np.dtype(array.dtype), axes)
    return _by_chunk(replace(raster, metadata=metadata), array, name)


def open_plain(array: Any, name: str, root: Any) -> Raster:
    """`root` is the store's top, under which the array's coordinates may lie beside it."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if names and root is not array and (labelled := _as_xarray(array)) is not None:
        return _by_chunk(open_array(labelled, name), array, name)
    axes = letters_for(names or [None] * array.ndim)
    raster = windowed(array, name, *with_colour(axes, array.shape, Metadata()))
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


def _by_chunk(raster: Raster, array: Any, name: str) -> Raster:
    """Chunks that are too large to decode for each window are decoded once, with all others."""
    piece, whole = (math.prod(n) * raster.dtype.itemsize for n in (array.chunks, array.shape))
    check_decodable(name, piece)
    if piece <= MAX_PIECE_BYTES or whole > MAX_DECODED_BYTES:
        return raster
    key, everything = object(), tuple(slice(0, n) for n in raster.shape)

    def read(box: Box) -> Array:
        return WHOLE.get(key, lambda: raster.read(everything))[box]

    return replace(raster, read=read, held_bytes=whole)
