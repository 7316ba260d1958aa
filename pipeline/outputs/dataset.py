"""The labelled result that the Python interface returns."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...stages.model import Array, Psfs, Source
from ...stages.model.ports import IMAGE
from ..formats.base.metadata import Metadata
from ..inputs.stack import open_frames

_LAZY_CHUNK = 2048


def as_dataset(pixels: Any, psf: Psfs, metadata: Metadata, record: dict[str, Any]) -> xr.Dataset:
    variables = {
        "image": (IMAGE.dims, pixels),
        "psf": psf_by_channel(psf, len(pixels), metadata.alpha),
    }
    return with_coordinates(xr.Dataset(variables), metadata, record)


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
        for axis, size in zip("yx", metadata.pixel_size, strict=True):
            positions = size * np.arange(dataset.sizes[axis])
            dataset = dataset.assign_coords({axis: (axis, positions, units)})
    return dataset.drop_attrs(deep=False).assign_attrs(record=record)


def read_lazily(path: Path) -> Any:
    """A Dask array (c, y, x) over a picture file, alpha last."""
    import dask.array

    stack = open_frames([path])
    parts = []
    for source in filter(None, (stack.sources[0], stack.alpha)):
        sides = -1, _LAZY_CHUNK, _LAZY_CHUNK
        chunks = dask.array.core.normalize_chunks(sides, source.shape)
        meta = np.empty((0, 0, 0), source.dtype)
        parts.append(dask.array.map_blocks(partial(_read_block, source), chunks=chunks, meta=meta))
    return dask.array.concatenate(parts)


def _read_block(source: Source, block_info: Any = None) -> Array:
    _, rows, columns = block_info[None]["array-location"]
    return source.read(slice(*rows), slice(*columns))
