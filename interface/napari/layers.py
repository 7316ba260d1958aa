"""From napari's layers to labelled arrays, and from results back to layers."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..pipeline.formats.base.arrays import letters_for
from ..stages.errors import InputError

PREVIEW_SIDE = 1024
Box = tuple[slice, slice]
"""Rows and columns of a layer's finest level."""

_USUAL_AXES = {2: "yx", 3: "zyx", 4: "tzyx", 5: "tczyx"}
_PLACEMENT = "scale", "rotate", "shear", "affine", "units", "axis_labels"
_LOOK = "rgb", "colormap", "gamma", "blending", "interpolation2d", "rendering"


def finest_level(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def is_lazy(layer: Any) -> bool:
    """Whether the layer may be larger than the memory."""
    data = finest_level(layer)
    in_memory = isinstance(data.data if isinstance(data, xr.DataArray) else data, np.ndarray)
    return layer.multiscale or not in_memory or isinstance(data, np.memmap)


def guess_axes(layer: Any) -> str:
    """The letters that the layer's labels or dimensions stand for, or else napari's usual order."""
    dimensions = getattr(finest_level(layer), "dims", ())[: layer.ndim]
    stated = (letters_for(names) for names in (layer.axis_labels, dimensions) if names)
    letters = next((found for found in stated if "?" not in found), _USUAL_AXES.get(layer.ndim, ""))
    return f"{letters}s" if layer.rgb else letters


def labelled(layer: Any, axes: str) -> xr.DataArray:
    """The layer's pixels, unread, with a position for each if the layer has units."""
    data = finest_level(layer)
    if not (len(axes) == len(set(axes)) == data.ndim and set("yx") <= set(axes) <= set("tczyxs")):
        raise InputError(
            f"{layer.name} has the shape {data.shape}, so Axes needs {data.ndim} different letters "
            "of t (time), c (channels), z (planes), y, x and s (red, green, blue)."
        )
    data = data.data if isinstance(data, xr.DataArray) else data
    if not isinstance(data, np.ndarray | da.Array):
        chunks = getattr(data, "chunks", None) or "auto"
        data = da.from_array(data, chunks, name=f"layer-{layer.unique_id}")
    steps = zip(axes, data.shape, layer.scale, layer.units, strict=False)  # colours have no scale
    positions = {
        axis: (axis, abs(step) * np.arange(length), {"units": str(unit)})
        for axis, length, step, unit in steps
        if axis in "zyx" and not unit.dimensionless and str(unit) != "pixel"
    }
    return xr.DataArray(data, positions, tuple(axes), layer.name)


def current_index(viewer: Any, layer: Any, axis: int) -> int:
    """Where the viewer's slider stands along one of the layer's axes."""
    index = round(layer.world_to_data(viewer.dims.point)[axis])
    return int(np.clip(index, 0, finest_level(layer).shape[axis] - 1))


def box_in_view(viewer: Any, layer: Any, axes: str) -> Box:
    """The part of the layer that the canvas shows. An axis that it does not show counts whole."""
    dims, camera = viewer.dims, viewer.scene.camera
    reach = np.array(viewer.canvas.viewbox_size(viewer.layers)) / camera.zoom / 2
    world = np.tile(np.array(dims.point, float), (4, 1))
    world[:, dims.displayed[-2:]] = camera.center[-2:] + reach * [
        [-1, -1],
        [-1, 1],
        [1, -1],
        [1, 1],
    ]
    corners = _around([layer.world_to_data(point) for point in world])
    for axis in range(layer.ndim):
        if dims.ndisplay == 3 or axis + dims.ndim - layer.ndim not in dims.displayed:
            corners[:, axis] = 0, finest_level(layer).shape[axis]
    return _box(corners, layer, axes)


def box_of_shape(shapes: Any, layer: Any, axes: str) -> Box:
    """The rectangle around the selected shapes, or else around the one that was drawn last."""
    if not shapes.nshapes:
        raise InputError(f"{shapes.name} has no shape yet. Draw one around the part to preview.")
    chosen = list(shapes.selected_data) or [-1]
    vertices = np.concatenate([shapes.data[number] for number in chosen])
    points = [layer.world_to_data(shapes.data_to_world(vertex)) for vertex in vertices]
    return _box(_around(points), layer, axes)


def _around(points: list[Any]) -> Any:
    """The start and the stop along each axis of the box that holds these points."""
    return np.array([np.min(points, 0), np.max(points, 0) + 1])


def _box(corners: Any, layer: Any, axes: str) -> Box:
    spans = []
    for axis in map(axes.index, "yx"):
        start, stop = np.clip(corners[:, axis].round(), 0, finest_level(layer).shape[axis])
        if stop <= start:
            raise InputError(f"The part to preview lies outside {layer.name}.")
        spans.append(slice(int(start), int(stop)))
    return spans[0], spans[1]


def middle_of(box: Box) -> Box:
    """As much of a box as a preview restores."""
    starts = [max(span.start, (span.start + span.stop - PREVIEW_SIDE) // 2) for span in box]
    rows, columns = (
        slice(start, min(span.stop, start + PREVIEW_SIDE))
        for start, span in zip(starts, box, strict=True)
    )
    return rows, columns


def settings_like(layer: Any, axes: str, corner: dict[str, int]) -> dict[str, Any]:
    """What makes a new layer lie on `layer` and look like it, if it begins at `corner`."""
    offsets = [corner.get(axis, 0) for axis in axes[: layer.ndim]]
    state = layer.as_layer_data_tuple()[1]
    return {name: state[name] for name in (*_PLACEMENT, *_LOOK, "contrast_limits")} | {
        "translate": layer.affine.inverse(layer.data_to_world(offsets))
    }
