"""The labelled result that the Python interface returns."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...graphs.estimation import Estimates
from ...stages.journal import recording
from ...stages.model import Array, Psfs, label_psfs
from ...stages.model.inputs import Layered, TimePoint
from ...stages.model.ports import IMAGE, focal_planes
from ...stages.operators.arrays import unfolded
from ..formats.base.labelled import labelled_as_input
from ..formats.base.metadata import Metadata
from ..inputs.items import Item
from ..inputs.setup import Setup
from ..inputs.stack import open_frames

_LAZY_CHUNK = 2048
_MAX_EAGER_REPEATS = 256


def as_dataset(pixels: Any, psf: Psfs, metadata: Metadata, record: dict[str, Any]) -> xr.Dataset:
    """Label a result. `pixels` are (c, y, x), with planes and time points folded into `c`."""
    channels, times = len(pixels), metadata.times
    each = focal_planes(psf)
    if each.sizes["c"] < channels:
        each = psf_by_channel(each, channels // times, metadata.alpha)
    # A long time-lapse of stacks would repeat the PSF a million times, so it is repeated lazily.
    each = each.chunk() if channels > _MAX_EAGER_REPEATS else each
    variables = {
        "image": (IMAGE.dims, pixels),
        "psf": each.isel(c=np.arange(channels) % each.sizes["c"]),
    }
    if "dz" in psf.dims:
        count = metadata.true_axes(channels)["c"]
        variables["psf_3d"] = psf_by_channel(psf, count, alpha=False).rename(c="channel")
    return with_coordinates(xr.Dataset(variables), metadata, record)


def result_psf(estimates: Estimates, setup: Setup) -> Psfs:
    """The PSFs to return. A time-lapse gives each point's central patch, folded into `c`."""
    if not estimates.each:
        return estimates.psf
    channels, alpha = setup.shape[0] // len(estimates.each), setup.stack.metadata.alpha
    radius = max(psf.sizes["dy"] for _, psf in estimates.each) // 2
    shape = 1, len(setup.stack.sources), setup.shape[0], 2 * radius + 1, 2 * radius + 1
    kernels = np.zeros(shape, np.float32)
    for time, (_, psf) in enumerate(estimates.each):
        own = psf_by_channel(psf.isel(patch=[psf.sizes["patch"] // 2]), channels, alpha)
        margins = [(0, 0)] * 3 + [(radius - psf.sizes["dy"] // 2,) * 2] * 2
        place = slice(time * channels, (time + 1) * channels)
        kernels[:, psf["frame"].values, place] = np.pad(own.values, margins)
    return label_psfs(kernels)


def psf_by_channel(psf: Psfs, channels: int, alpha: bool) -> Psfs:
    """One PSF for each of the picture's channels, so that the two can share `c`.

    Alpha is carried through, so its PSF is a point.
    """
    each = psf.isel(c=np.arange(channels) % psf.sizes["c"])
    if alpha:
        each[{"c": -1}] = ((psf["dy"] == 0) & (psf["dx"] == 0)).astype(psf.dtype)
    return each


def with_coordinates(dataset: xr.Dataset, metadata: Metadata, record: dict[str, Any]) -> xr.Dataset:
    """Add channel names, positions if the pixel size is known, and the run's record."""
    if names := metadata.labels(dataset.sizes["c"]):
        dataset = dataset.assign_coords(c=names)
    if metadata.pixel_size:
        units = {"units": metadata.unit} if metadata.unit else {}
        origins = metadata.origin or (0, 0)
        for axis, size, origin in zip("yx", metadata.pixel_size, origins, strict=True):
            positions = origin + size * np.arange(dataset.sizes[axis])
            dataset = dataset.assign_coords({axis: (axis, positions, units)})
    if metadata.planes * metadata.times > 1:
        dataset = dataset.assign(hyperstack=_hyperstack(dataset["image"], metadata))
    return labelled_as_input(dataset, metadata).drop_attrs(deep=False).assign_attrs(record=record)


def _hyperstack(image: xr.DataArray, metadata: Metadata) -> xr.DataArray:
    """A view of the same pixels on their true axes."""
    sizes = metadata.true_axes(image.sizes["c"])
    pixels = unfolded(image.data.reshape(sizes["t"], -1, *image.shape[1:]), sizes["c"])
    stack = xr.DataArray(pixels, dims=("t", "channel", "z", "y", "x"))
    if names := metadata.but(planes=1).labels(sizes["c"]):
        stack = stack.assign_coords(channel=names)
    steps = {
        "t": (metadata.time_origin, metadata.time_step, metadata.time_unit),
        "z": (metadata.plane_origin, metadata.plane_spacing, metadata.unit),
    }
    for axis, (origin, step, unit) in steps.items():
        if sizes[axis] == 1:
            stack = stack.squeeze(axis)
        elif step:
            positions = (origin or 0) + step * np.arange(sizes[axis])
            stack = stack.assign_coords({axis: (axis, positions, {"units": unit} if unit else {})})
    return stack


def read_lazily(path: Item, time_lapse: bool) -> Any:
    """A Dask array (c, y, x) over a picture file, alpha last."""
    import dask.array

    with recording():
        stack = open_frames([path], time_lapse=time_lapse)
    parts = []
    for point in stack.times or [TimePoint(stack.sources, stack.alphas)]:
        for source in filter(None, (point.sources[0], point.alphas[0])):
            sides = source.shape[0] // stack.metadata.planes, _LAZY_CHUNK, _LAZY_CHUNK
            chunks = dask.array.core.normalize_chunks(sides, source.shape)
            meta = np.empty((0, 0, 0), source.dtype)
            read = partial(_read_block, source)
            parts.append(dask.array.map_blocks(read, chunks=chunks, meta=meta))
    return dask.array.concatenate(parts)


def _read_block(source: Layered, block_info: Any = None) -> Array:
    channels, rows, columns = block_info[None]["array-location"]
    return source.channels(*channels).read(slice(*rows), slice(*columns))
