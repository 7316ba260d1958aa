"""NumPy, Dask and xarray arrays, and the names that people give to dimensions."""

import sys
from collections.abc import Hashable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import DataNode
from dask.typing import Key

from ....stages.errors import InputError
from ....stages.model import Array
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
    if isinstance(array, xr.Dataset) and "image" in array:
        array = array["image"]
    if isinstance(array, xr.DataArray):
        return _open_labelled(array, name)
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    if not (hasattr(array, "shape") and hasattr(array, "dtype")):
        if not hasattr(array, "__array_interface__"):
            kind = type(array).__name__
            raise InputError(f"{name} is a {kind}; give a path, or a NumPy, Dask or xarray array.")
        array = np.asarray(array)
    _check_sizes_known(array.shape, name)
    dtype, axes = np.dtype(array.dtype), "?" * len(array.shape)
    return Raster(partial(_read, array), array.shape, dtype, axes, _metadata_for(dtype))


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
    raster = Raster(partial(_read, array.variable), array.shape, array.dtype, axes, metadata)
    return unpacked(raster, array.attrs)


def _read(array: Any, box: Box) -> Array:
    window = array[box]
    return np.asarray(computed(window) if hasattr(window, "compute") else window)


_WAIT_SECONDS = 2


def computed(window: Any) -> Any:
    """Compute a slice of a Dask array on this thread, since a task must start no others."""
    persisted = {}
    if "distributed" in sys.modules and hasattr(window, "__dask_graph__"):
        from distributed import futures_of

        persisted = {future.key: future for future in futures_of(window)}
    return window.compute(scheduler=partial(_get, persisted) if persisted else "sync")


def _get(persisted: dict[Key, Any], expression: Any, keys: Any, **_: Any) -> Any:
    """Dask's synchronous scheduler, after fetching the window's chunks from their cluster."""
    graph = cull(dict(expression.__dask_graph__()) | dict.fromkeys(persisted), keys)[0]
    needed = [key for key in graph if key in persisted]
    chunks = zip(needed, _fetch([persisted[key] for key in needed]), strict=True)
    return get_sync(graph | {key: DataNode(key, chunk) for key, chunk in chunks}, keys)


def _fetch(futures: list[Any]) -> list[Any]:
    from distributed import get_client, worker_client

    if not futures:
        return []
    if owner := futures[0].client:
        return list(owner.gather(futures))
    # A future that came to a worker has lost its client.
    client = get_client()
    graph = {future.key: future for future in futures}
    own = client.get(graph, list(graph), sync=False)
    with suppress(TimeoutError):
        return [future.result(_WAIT_SECONDS) for future in own]
    with worker_client():  # The chunks are yet to be computed, perhaps on this very thread.
        return list(client.gather(own))
