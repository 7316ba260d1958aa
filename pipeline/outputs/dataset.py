"""The labelled result that the Python interface returns."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...graphs.estimation import Estimates
from ...graphs.statistics import FULL_STRENGTH, map_cell
from ...stages.journal import collecting
from ...stages.model import Array, Psfs, Source, label_psfs
from ...stages.model.ports import IMAGE, focal_planes
from ...stages.model.source import join
from ...stages.operators.arrays import Shape
from ..formats.base.labelled import labelled_as_input
from ..formats.base.metadata import Metadata
from ..inputs.frames import open_frames
from ..inputs.items import Item
from ..inputs.setup import Setup

STRENGTH_MAP, MAP_DIMS = "strength_map", ("map_y", "map_x")
_LAZY_CHUNK = 2048
_MAX_EAGER_REPEATS = 256


def as_dataset(
    pixels: Any,
    psf: Psfs,
    metadata: Metadata,
    record: dict[str, Any],
    strength: xr.DataArray | None = None,
) -> xr.Dataset:
    """Label a result (t, z, c, y, x). Only here are its time points and planes folded into `c`."""
    pixels = pixels.reshape(-1, *pixels.shape[-2:])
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
    if strength is not None:
        variables[STRENGTH_MAP] = strength
    if "dz" in psf.dims:
        count = channels // (times * metadata.planes)
        variables["psf_3d"] = psf_by_channel(psf, count, alpha=False).rename(c="channel")
    return with_coordinates(xr.Dataset(variables), metadata, record)


def labelled_strength(levels: Array, shape: Shape) -> xr.DataArray:
    """The map of the strength, with its cells' centres in the pixels of a result of `shape`."""
    starts = (np.arange(0, n, map_cell(shape)) for n in shape[-2:])
    centres = [
        (at + np.append(at[1:], n) - 1) / 2 for at, n in zip(starts, shape[-2:], strict=True)
    ]
    coords = dict(zip(MAP_DIMS, centres, strict=True))
    return xr.DataArray((levels / FULL_STRENGTH).astype(np.float32), coords, MAP_DIMS, STRENGTH_MAP)


def result_psf(estimates: Estimates, setup: Setup) -> Psfs:
    """The PSFs to return. A time-lapse gives each point's central patch, folded into `c`."""
    if not estimates.each:
        return estimates.psf
    channels, alpha = setup.frames.sizes["z"] * setup.shape[0], setup.frames.metadata.alpha
    radius = max(psf.sizes["dy"] for _, psf in estimates.each) // 2
    shape = (
        1,
        len(setup.frames.sources),
        len(estimates.each) * channels,
        2 * radius + 1,
        2 * radius + 1,
    )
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
    pixels = image.data.reshape(metadata.times, metadata.planes, -1, *image.shape[1:])
    stack = xr.DataArray(pixels.swapaxes(1, 2), dims=("t", "channel", "z", "y", "x"))
    sizes = dict(zip("tzc", pixels.shape, strict=False))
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
    """A Dask array (t, z, c, y, x) over a picture file, alpha last."""
    import dask.array

    with collecting():
        frames = open_frames([path], time_lapse=time_lapse)
    source = join([*filter(None, (frames.sources[0], frames.alpha))], "c")
    sides = 1, 1, -1, _LAZY_CHUNK, _LAZY_CHUNK
    chunks = dask.array.core.normalize_chunks(sides, tuple(source.sizes.values()))
    meta = np.empty((0,) * len(sides), source.dtype)
    return dask.array.map_blocks(partial(_read_block, source), chunks=chunks, meta=meta)


def _read_block(source: Source, block_info: Any = None) -> Array:
    return source.load(tuple(slice(*span) for span in block_info[None]["array-location"]))
