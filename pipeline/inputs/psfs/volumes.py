"""PSFs with planes, for stacks that are restored in 3-D."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ....stages.errors import InputError
from ....stages.journal import collecting, notice, warn
from ....stages.model import Array, Psfs, label_psfs
from ....stages.operators.voxels import along_axes, half_widths, padded_alike, regridding
from ....stages.volumes.pedestal import above_noise, pedestal_of
from ...formats.base.limits import MAX_PSF_SAMPLES
from ...formats.base.metadata import Metadata
from ...formats.base.raster import Location
from ...formats.base.units import converted
from ...formats.zarr.state import read_state
from ..axes import unnamed
from ..frames import FrameSet
from ..items import Item, expand
from ..pictures import Picture, open_picture, open_sequence
from .cleaning import SIZE_TOLERANCE, peak_normalised, report_background
from .reading import for_every_frame, pixels_of, stored_psfs, with_named_pages

_MAX_VOXEL_RATIO = 20


def read_volume_psfs(items: Sequence[Item], frames: FrameSet) -> Psfs | None:
    """3-D PSFs for every frame and channel; None if any of the given ones is flat."""
    entries, channels = expand(items), frames.sizes["c"]
    if len(entries) not in (1, channels, len(frames.sources)) and (
        folder := open_sequence(entries, "zyx")
    ):
        entries = [folder]
    with collecting():  # flat ones are opened again
        given = [_opened(entry, f"array {k}", frames) for k, entry in enumerate(entries, start=1)]
    if any(one is None for one in given):
        return None
    kernels = [_kernels(one, frames) for one in given if one is not None]
    if odd := {part.shape[1] for part in kernels} - {1, channels}:
        raise InputError(
            f"The PSF has {odd.pop()} channels, but the stack has {channels}. "
            "Give one PSF for all channels, or one for each."
        )
    most = max(part.shape[1] for part in kernels)
    joined = np.concatenate([np.repeat(k, most // k.shape[1], 1) for k in padded_alike(kernels)])
    if len(frames.sources) == 1 and joined.shape[:2] == (channels, 1):
        joined = joined.swapaxes(0, 1)
    return label_psfs(for_every_frame(joined[None], len(frames.sources)))


def has_planes(item: Item, channels: int) -> bool:
    """Whether a PSF is 3-D. Unnamed pages are planes, unless there is one for each channel."""
    entry, *others = expand([item])
    if isinstance(entry, xr.DataArray) and "dy" in entry.dims:
        return "dz" in entry.dims
    with collecting():
        picture = open_picture(entry, "The PSF")
    pages = [picture.raster.shape[k] for k in unnamed(picture.raster)]
    layers = others or picture.sizes["z"] > 1 or (pages and pages[-1] != channels)
    return bool(layers) and not picture.raster.metadata.psf_layout


def _opened(entry: Any, array_name: str, frames: FrameSet) -> Picture | Psfs | None:
    if isinstance(entry, Location) and read_state(entry.path):
        entry = stored_psfs(entry)
    if isinstance(entry, xr.DataArray) and "dy" in entry.dims:
        return entry if "dz" in entry.dims else None
    picture = entry if isinstance(entry, Picture) else open_picture(entry, array_name)
    if picture.raster.metadata.psf_layout:
        return None
    picture = with_named_pages(picture, frames)
    return picture if picture.raster.metadata.planes > 1 else None


def _kernels(given: Picture | Psfs, frames: FrameSet) -> Array:
    """The kernels (frame, c, dz, dy, dx) of one input, cleaned and on the stack's voxels."""
    if not isinstance(given, Picture):
        return np.asarray(given.transpose("patch", "frame", ..., "dz", "dy", "dx").values[0])
    name, stated = given.name, given.raster.metadata
    kernels = pixels_of(given).astype(np.float32).swapaxes(1, 2)
    bare = np.array([[_cleaned(kernel, name) for kernel in frame] for frame in kernels])
    fitted = _resampled(bare, name, stated, frames.metadata)
    return np.asarray(fitted / fitted.sum((-3, -2, -1), keepdims=True, dtype=float), np.float32)


def _cleaned(kernel: Array, name: str) -> Array:
    """A measured kernel without its background. One that is off its centre gets a warning."""
    (kernel,) = peak_normalised(kernel[None], name)
    pedestal = pedestal_of(kernel)
    bare = above_noise(kernel - pedestal[0], pedestal[1]) if pedestal else kernel.clip(0)
    report_background(1 - bare.sum() / kernel.clip(0).sum(), name)
    offsets = np.subtract(np.unravel_index(bare.argmax(), bare.shape), np.array(bare.shape) // 2)
    if np.abs(offsets).max() > 2 and (np.abs(offsets) > np.maximum(half_widths(bare), 2)).any():
        warn(
            f"The PSF {name} is brightest {', '.join(map(str, offsets))} voxels (z, y, x) from its "
            "middle, so the result is shifted. `unsmear psf` centres a recording of beads."
        )
    return bare


def _resampled(kernels: Array, name: str, stated: Metadata, frames: Metadata) -> Array:
    own, wanted = _voxel(stated), _voxel(frames)
    steps = np.nan_to_num(wanted / own, nan=1)
    steps[np.abs(steps - 1) <= SIZE_TOLERANCE] = 1
    if (steps == 1).all():
        return kernels
    first, second = (" × ".join(f"{n:.4g}".replace("nan", "?") for n in v) for v in (own, wanted))
    sizes = f"The PSF {name} has voxels of {first} nm (z, y, x), and the stack of {second}"
    if (
        max(steps.max(), 1 / steps.min()) > _MAX_VOXEL_RATIO
        or kernels.size / steps.prod() > MAX_PSF_SAMPLES
    ):
        raise InputError(f"{sizes}. One of the files must be wrong; correct its voxel size.")
    notice(f"{sizes}; the PSF was resampled to the stack's.")
    return along_axes(kernels, list(map(regridding, kernels.shape[-3:], steps))).clip(0)


def _voxel(metadata: Metadata) -> Array:
    """The voxel (z, y, x) in nanometres; NaN where it is not known."""
    sizes = metadata.plane_spacing, *(metadata.pixel_size or (None, None))
    return np.array([converted(size, metadata.unit, "nanometer") for size in sizes], float)
