"""The types that stages exchange, each with its xarray dimensions."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import xarray as xr

from ..operators.arrays import Array
from ..operators.kernels import normalised


@dataclass(frozen=True)
class Port:
    """Marks an annotation as something that one stage can hand to another."""

    name: str
    dims: tuple[str, ...]
    description: str


FRAMES = Port("frames", ("frame", "c", "y", "x"), "The pictures, read lazily by window.")
PATCHES = Port("patches", ("patch", "frame", "c", "y", "x"), "Cut-outs to estimate the blur on.")
CONSTRAINT = Port("constraint", ("patch", "row", "column"), "Šroubek's multichannel matrix R∆.")
PSFS = Port("PSFs", ("patch", "frame", "c", "dy", "dx"), "The blur, by place, frame and channel.")
IMAGE = Port("image", ("c", "y", "x"), "The restored picture.")

Window = Annotated[xr.Dataset, FRAMES]
"""Part of all frames on the first frame's grid; a final pass takes frames in this form.

- `value` (frame, c, y, x): float32 in working units, about 0 to 1; finite everywhere.
- `valid` (frame, c, y, x): False where there is no measurement. `known` is True where all are.
- `channel_noise` (frame, c): the noise's standard deviation. `noise` is its mean over `c`.
- `dark_variance` and `gain` (frame, c): the variance at the value 0, and its slope from there.
- `counts`, `background` and `zero` (c): as in the `Recording`, and the value of the sample 0.
- `model_error` (frame): the standard deviation of the error that an inexact PSF adds.
- `strength` (c): how far a final pass should move from the input toward its solution.
- `psf_origin` and `psf_confidence` (c): the `origin` and `confidence` of the `PsfEstimate`.
- `ceiling` (frame, c): values at or above it are saturated; it may be infinite.
- Coordinates `y` and `x` count the whole picture's pixels; `frame` counts the inputs.
- Attributes: `picture_shape` (rows, columns); `colour`, true if the channels are red, green
  and blue; `black`, the working value of no light; `gamma`, the response curve that was undone.
- A window of volumes has `z` before `y`. Only a pass that declares `volumes` gets one.
"""

Patches = Annotated[xr.Dataset, PATCHES]
"""Windows of one size along `patch`, with their centres in `patch_y` and `patch_x`.

`value`, `valid` and `known` gain the dimension `patch`, and saturated pixels are not valid:
`saturated` (patch, frame, y, x) marks them.
"""

Constraint = Annotated[xr.DataArray, CONSTRAINT]
"""R∆ for each patch; rows and columns run over (frame, dy, dx). Attribute: `psf_size`."""

Psfs = Annotated[xr.DataArray, PSFS]
"""Kernels that sum to 1, applied by convolution, on an odd square with the origin in the middle.

`dy` and `dx` are offsets from the origin. The patches' centres `patch_y` and `patch_x` form a
rectangular grid, row by row; one patch means uniform blur. One entry along `c` serves all
channels. `frame` names the frames that are used for the result, which may be fewer than all.
Those of volumes have `dz` before `dy`, of an odd length of its own.
"""

Image = Annotated[xr.DataArray, IMAGE]
"""The restored window: float32 in working units, with the window's `y` and `x`."""


def label_psfs(
    kernels: Array,
    centres: Array | None = None,
    frames: Array | None = None,
) -> Psfs:
    """Label kernels (patch, frame, c, [dz,] dy, dx) whose origin is at `n // 2` on each axis.

    `centres` is (patch, 2), as row and column. The kernels are padded to an odd square.
    """
    radius = max(kernels.shape[-2:]) // 2
    radii = {"dz": kernels.shape[3] // 2} if kernels.ndim > len(PSFS.dims) else {}
    radii |= {"dy": radius, "dx": radius}
    sides = zip(radii.values(), kernels.shape[3:], strict=True)
    margins = [(r - n // 2, r - (n - 1) // 2) for r, n in sides]
    square = np.pad(kernels.astype(np.float32), [(0, 0)] * 3 + margins)
    centres = np.zeros((len(kernels), 2)) if centres is None else np.asarray(centres, float)
    coords = {
        "patch_y": ("patch", centres[:, 0]),
        "patch_x": ("patch", centres[:, 1]),
        "frame": np.arange(kernels.shape[1]) if frames is None else frames,
    } | {axis: np.arange(-r, r + 1) for axis, r in radii.items()}
    return xr.DataArray(square, dims=(*PSFS.dims[:3], *radii), coords=coords, name="psf")


def focal_planes(psfs: Psfs) -> Psfs:
    """The brightest plane of 3-D PSFs, as PSFs of their own. Others stay as they are."""
    if "dz" not in psfs.dims:
        return psfs
    peaks = psfs.values.max((0, 1, 2, 4, 5))
    planes = psfs.isel(dz=int(peaks.argmax()), drop=True)
    return planes.copy(data=normalised(planes.values))


def centres_of(labelled: xr.Dataset | xr.DataArray) -> Array:
    """The centres (patch, 2) of patches or PSFs, as row and column."""
    return np.stack([labelled["patch_y"].values, labelled["patch_x"].values], axis=1)


def moved(psfs: Psfs, rows: int, columns: int) -> Psfs:
    """The same PSFs, with their patches' centres shifted."""
    return psfs.assign_coords(patch_y=psfs["patch_y"] + rows, patch_x=psfs["patch_x"] + columns)


def label_image(pixels: Array, window: Window, strength: Array | None = None) -> Image:
    """Label restored pixels (c, [z,] y, x) with the place of the window that they came from.

    `strength`, (y, x) or (c, y, x), is how much of the blur was removed at each pixel, from 0
    to 1. Only a pass that decides this locally needs to give it.
    """
    coords = {axis: window[axis].values for axis in "zyx"[4 - pixels.ndim :]}
    image = xr.DataArray(pixels.astype(np.float32, copy=False), dims=("c", *coords), coords=coords)
    if strength is None:
        return image
    return image.assign_coords(strength=(IMAGE.dims[-strength.ndim :], strength))
