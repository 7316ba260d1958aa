"""NumPy, Dask and xarray arrays, and the names that people give to dimensions."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ....stages.errors import InputError
from ....stages.model import Array
from .chunks import DaskReader, is_dask
from .labelled import unpacked, with_labels
from .metadata import Metadata
from .raster import Box, Raster

_DIMENSIONS = {
    "t": ("t", "time", "frame", "frames", "exposure"),
    "z": ("z", "plane", "depth", "slice"),
    "c": ("c", "ch", "channel", "channels", "band", "bands", "wavelength"),
    "s": ("s", "rgb", "rgba", "colour", "color", "sample", "samples"),
    "y": ("y", "row", "rows", "height", "lat", "latitude"),
    "x": ("x", "col", "column", "columns", "width", "lon", "longitude"),
}
_LETTERS = {name: letter for letter, names in _DIMENSIONS.items() for name in names}


def letters_for(dimensions: Iterable[Hashable]) -> str:
    """The axis letter of each dimension, by its name, or `?` where the name says nothing."""
    letters = "".join(_LETTERS.get(str(name).lower(), "?") for name in dimensions)
    letters = "".join(a if letters.count(a) == 1 else "?" for a in letters)
    if "y" in letters and "x" in letters:
        return letters
    spatial = [k for k, letter in enumerate(letters) if letter in "?yx"][-2:]
    if len(spatial) < 2 or set(letters) <= set("?yx"):
        return "?" * len(letters)
    named = dict(zip(spatial, "yx", strict=True))
    return "".join(named.get(k, "?" if a in "yx" else a) for k, a in enumerate(letters))


def with_colour(axes: str, shape: tuple[int, ...], metadata: Metadata) -> tuple[str, Metadata]:
    """Mark 3 or 4 channels as RGB(A) if they are named so, or are unnamed and the last axis."""
    axis = axes.find("s" if "s" in axes else "c")
    if axis < 0 or shape[axis] not in (3, 4):
        return axes, metadata
    names = [name.lower() for name in metadata.channel_names]
    is_rgb = names in (
        list("rgba")[: shape[axis]],
        ["red", "green", "blue", "alpha"][: shape[axis]],
    )
    if not (axes[axis] == "s" or is_rgb or (axis == len(axes) - 1 and not names)):
        return axes, metadata
    axes = axes[:axis] + "s" + axes[axis + 1 :]
    return axes, metadata.but(colour=True, alpha=shape[axis] == 4)


def open_array(array: Any, name: str) -> Raster:
    if isinstance(array, Raster):
        return array
    if isinstance(array, xr.Dataset) and "image" in array:
        array = array["image"]
    if isinstance(array, xr.DataArray):
        return _open_labelled(array, name)
    array = unmasked(array)
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        if not hasattr(array, "__array_interface__"):
            kind = type(array).__name__
            raise InputError(f"{name} is a {kind}; give a path, or a NumPy, Dask or xarray array.")
        array = np.asarray(array)
    _check_sizes_known(array.shape, name)
    dtype, axes = np.dtype(array.dtype), "?" * len(array.shape)
    return Raster(_reader(array), array.shape, dtype, axes, _metadata_for(dtype))


def is_masked(array: Any) -> bool:
    return isinstance(array._meta if is_dask(array) else array, np.ma.MaskedArray)


def unmasked(array: Any) -> Any:
    """A masked array as floats with NaN under the mask; any other as it is."""
    if not is_masked(array):
        return array
    dtype = np.result_type(array.dtype, np.float32)
    if is_dask(array):
        return array.map_blocks(unmasked, meta=np.empty((0,) * array.ndim, dtype))
    return np.ma.filled(array.astype(dtype), np.nan)


def _metadata_for(dtype: np.dtype[Any]) -> Metadata:
    """Booleans are read as bytes, which must not rise above 1."""
    return Metadata(ceiling=1.0 if dtype.kind == "b" else None)


def _check_sizes_known(shape: tuple[float, ...], name: str) -> None:
    if np.isnan(shape).any():
        raise InputError(f"The size of {name} is unknown; call its compute_chunk_sizes() first.")


def _open_labelled(array: xr.DataArray, name: str) -> Raster:
    axes = letters_for(array.dims)
    metadata = with_labels(_metadata_for(array.dtype), array, "yx" if axes == "??" else axes, name)
    axes, metadata = with_colour(axes, array.shape, metadata)
    # An xarray that reads a file on demand has no chunks, and its `data` would read it whole.
    read = _reader(array.data if array.chunks else array.variable)
    raster = Raster(read, array.shape, array.dtype, axes, metadata)
    return unpacked(raster, array.attrs)


def _reader(array: Any) -> Callable[[Box], Array]:
    return DaskReader(array) if is_dask(array) else partial(_read, array)


def _read(array: Any, box: Box) -> Array:
    return np.asarray(array[box])
