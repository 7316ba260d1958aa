"""Converts between xarray's coordinates and `Metadata`, and decodes CF packing."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ....stages.journal import warn
from ....stages.model import Array
from .coordinates import Coordinate, as_numbers, is_rising_evenly
from .metadata import Metadata, positive_pair
from .raster import Raster
from .units import SECONDS, converted, positive, unit_named

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def unpacked(raster: Raster, attributes: Any) -> Raster:
    """Apply the CF scale, offset and fill value, if the attributes show that xarray has not."""
    packing = {key: attributes[key] for key in _PACKING if key in attributes}
    if not packing:
        return raster

    def decoded(stored: Array) -> Array:
        flat = xr.Dataset({"values": ("n", stored.ravel(), packing)})
        return xr.decode_cf(flat)["values"].values.reshape(stored.shape)

    dtype = decoded(np.zeros(1, raster.dtype)).dtype
    return replace(raster, read=lambda box: decoded(raster.read(box)), dtype=dtype)


def with_labels(metadata: Metadata, array: xr.DataArray, axes: str, name: str) -> Metadata:
    """Add the coordinates, and the channel names, steps and origins that they amount to."""
    letters = dict(zip(array.dims, axes, strict=True))
    kept = []
    for label, own in array.coords.items():
        if own.ndim > 1:
            warn(f"{name}: the coordinate {label} has several dimensions, and is not kept.")
        elif (axis := "".join(letters[d] for d in own.dims)) != "?" and axes.count(axis) != 2:
            kept.append(Coordinate.of(str(label), axis.replace("s", "c"), own.values, own.attrs))
    main = {a: array[d] for d, a in letters.items() if d in array.coords and axes.count(a) == 1}
    if "c" in main and main["c"].dtype.kind in "UOT":
        metadata = metadata.but(channel_names=tuple(map(str, main["c"].values)))
    if "t" in main and len(times := as_numbers(main["t"].values)) > 1:
        unit = "second" if main["t"].dtype.kind in "mM" else main["t"].attrs.get("units")
        metadata = metadata.with_time(_mean_step(times), unit, times[0] or None)
    return _with_grid(metadata, main).but(coordinates=tuple(kept))


def _mean_step(places: Array) -> float | None:
    if len(places) < 2:
        return None
    return positive(f"{abs(places[-1] - places[0]) / (len(places) - 1):.15g}")


def _with_grid(metadata: Metadata, main: dict[str, xr.DataArray]) -> Metadata:
    """Add the steps and origins of z, y and x, in the unit of x. Only a rising, even axis has
    an origin.
    """
    stated = main["x"].attrs.get("units") if "x" in main else None
    if (unit := unit_named(stated)) is None or unit in SECONDS:
        return metadata
    steps, origins = {}, {}
    for axis in main.keys() & set("zyx"):
        factor = converted(1, main[axis].attrs.get("units", unit), unit) or 1
        places = factor * as_numbers(main[axis].values)
        steps[axis] = _mean_step(places)
        origins[axis] = places[0] if is_rising_evenly(places) else None
    size = positive_pair(steps.get("y"), steps.get("x"))
    metadata = metadata.but(pixel_size=size, plane_spacing=steps.get("z"), unit=unit)
    return metadata.with_origin(*(origins.get(axis) or None for axis in "zyx"))


def labelled_as_input(
    dataset: xr.Dataset, metadata: Metadata, more: Mapping[str, int] | None = None
) -> xr.Dataset:
    """Give a result its input's coordinates, on those of t, c, z, y and x that it still has.

    `more` has the sizes of the dimensions that are yet to be added.
    """
    labels: dict[Hashable, Any] = {}
    sizes = {str(name): size for name, size in dataset.sizes.items()} | dict(more or {})
    for own in metadata.coordinates:
        values = own.values
        axis = "channel" if own.axis == "c" and "channel" in sizes else own.axis
        name = axis if own.name == own.axis else own.name
        fits = not axis or sizes.get(axis) == len(values)
        if fits and (name == axis or name not in {*sizes, *dataset.variables, "image"}):
            labels[name] = axis or (), values, own.attributes
    return dataset.assign_coords(labels)
