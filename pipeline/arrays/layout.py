"""What the axes of a caller's array mean, and putting a result back into their order."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...stages.errors import InputError
from ...stages.operators.arrays import Shape
from ..formats.base.arrays import is_masked, open_array
from ..formats.base.chunks import is_dask
from ..formats.base.raster import Raster
from ..inputs.axes import holds_channels, length, named, relabelled, unnamed
from ..inputs.job import Job
from ..inputs.setup import is_stack

_STORED_ORDER = "tcszyx"


def frames_of(image: Any) -> list[Any]:
    """The arrays that `image` stands for: itself, or each of a list of frames."""
    is_list = isinstance(image, list | tuple) and len(image) > 0
    if is_list and all(isinstance(one, str | os.PathLike) or np.ndim(one) > 1 for one in image):
        return list(map(_as_array, image))
    return [_as_array(image)]


def _as_array(image: Any) -> Any:
    if isinstance(image, xr.DataArray) or is_dask(image):
        return image
    is_array = hasattr(image, "__array__") or hasattr(image, "__array_interface__")
    if isinstance(image, xr.Dataset) or not (is_array or isinstance(image, list)):
        raise InputError(
            f"`image` must be a NumPy, Dask or xarray array, not a {type(image).__name__}; "
            "unsmear.restore() takes files."
        )
    try:
        return np.asanyarray(image)
    except ValueError:
        raise InputError("`image` must be an array, or a list of arrays of one scene.") from None


def open_image(image: Any, name: str, job: Job, warn: Callable[[str], None]) -> Raster:
    """Open an array, and name each of its axes that is longer than 1."""
    fill = None
    if isinstance(image, xr.DataArray):
        # Packed values stay packed, because the result keeps the attributes that unpack them.
        fill = image.attrs.get("_FillValue", image.attrs.get("missing_value"))
        image = image.copy(deep=False)
        image.attrs = {}
    raster = named(replace(open_array(image, name), name=name), name, job.axes)
    if len(unnamed(raster)) == 1 and (letter := _letter_for_unnamed(raster, job)):
        (position,) = unnamed(raster)
        raster = relabelled(raster, raster.axes[:position] + letter + raster.axes[position + 1 :])
        if letter == "t" and "t" not in job.each:
            warn(
                f"each of the {raster.shape[position]:,} pictures in {name} is restored on its "
                'own. If that is meant, add each="t". To restore them as a stack in 3-D, give '
                "`optics` or a 3-D `psf`."
            )
    if raster.dtype.kind not in "buif" or 0 in raster.shape:
        raise InputError(f"{name} must hold real numbers, but is {raster.shape} of {raster.dtype}.")
    if unnamed(raster):
        raise InputError(
            f"{name} has the shape {raster.shape}, so `axes` must name its axes: t (time), "
            'z (planes), c (channels), s (colours), y and x, as in axes="tzyx".'
        )
    if fill is not None and np.size(fill) == 1 and np.isfinite(fill):
        raster = replace(raster, metadata=raster.metadata.but(no_data=float(fill)))
    return raster


def _letter_for_unnamed(raster: Raster, job: Job) -> str | None:
    if "t" in job.each and "t" not in raster.axes:
        return "t"
    if is_stack(raster, job):
        return "z"
    if holds_channels(raster):
        return "c"
    return next((letter for letter in "tc" if letter not in raster.axes), None)


def psf_for(raster: Raster, psf: Any, frames: int) -> Any:
    """Name the axes of a bare PSF in the order that `estimate_psf` gives them."""
    names = {3: "zyx", 4: "czyx"} if "z" in raster.axes else {4: "tcyx"} if frames > 1 else {}
    if isinstance(psf, str | os.PathLike | xr.DataArray):
        return psf
    bare = replace(open_array(psf, "`psf`"), name="`psf`")
    if letters := names.get(len(bare.shape)):
        return relabelled(bare, letters)
    bare = named(bare, "`psf`", None)
    if length(bare, "?") not in (1, frames, length(raster, "cs") - raster.metadata.alpha):
        raise InputError(
            f"`psf` has the shape {bare.shape}, but `image` is no stack. Give a 2-D PSF, or one "
            "for each channel or frame."
        )
    return bare


def arranged(pixels: Any, axes: str, shape: Shape) -> Any:
    """Pixels in the order t, c, z, y, x, as an array with these axes and this shape."""
    order = sorted(range(len(axes)), key=lambda k: _STORED_ORDER.find(axes[k]))
    return pixels.reshape([shape[k] for k in order]).transpose(np.argsort(order).tolist())


def given_psfs(psf: Any) -> Any:
    """A nested list of numbers is one PSF, where any other list has one for each frame."""
    is_rows = isinstance(psf, list | tuple) and psf and all(np.ndim(row) == 1 for row in psf)
    return np.array(psf) if is_rows else psf


def same_kind_as(image: Any, pixels: Any, keep_type: bool) -> Any:
    """The pixels as the kind of array that `image` is."""
    if is_dask(image) and is_masked(image):
        dtype = image.dtype if keep_type else pixels.dtype
        meta = np.ma.empty((0,) * image.ndim, dtype)
        return image.rechunk(pixels.chunks).map_blocks(same_kind_as, pixels, keep_type, meta=meta)
    if is_masked(image):  # it was restored in floats, with NaN under the mask
        pixels = np.where(np.ma.getmaskarray(image), image.data, pixels).astype(pixels.dtype)
        if keep_type and image.dtype.kind in "iu":
            pixels = pixels.round().clip(np.iinfo(image.dtype).min, np.iinfo(image.dtype).max)
        pixels = np.ma.array(pixels, mask=image.mask.copy(), fill_value=image.fill_value)
    if keep_type:
        pixels = pixels.astype(image.dtype, copy=False)
    if type(pixels) is np.ndarray:
        pixels = np.ascontiguousarray(pixels)
    return image.copy(deep=False, data=pixels) if isinstance(image, xr.DataArray) else pixels
