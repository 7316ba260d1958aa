"""Saving PSFs in a form that `--psf` reads back."""

import numpy as np
import xarray as xr

from ...stages.errors import InputError
from ...stages.journal import warn
from ...stages.model import Array, Psfs, centres_of
from ...stages.model.ports import PSFS, focal_planes
from ...stages.model.within import Within
from ..formats.base.metadata import Metadata
from ..formats.fits import astropy_fits
from ..inputs.frames import FrameSet
from ..inputs.psfs.layout import PsfLayout, digest_of
from ..storage import AnyPath, replacing
from .pictures import write_picture


def check_psf_output(path: AnyPath, planes: bool = False) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".tif", ".tiff", ".fits", ".png") or (
        ".ome." in path.name.lower() and not planes
    ):
        raise InputError(f"{path}: the name for the PSFs must end in .tif, .fits or .png.")
    if suffix == ".fits":
        astropy_fits(str(path))


def write_psfs(
    path: AnyPath,
    psfs: Psfs,
    frames: FrameSet,
    calibration: xr.Dataset | None = None,
    within: Within | None = None,
) -> None:
    """Save PSFs with their layout: a page for each kernel, or in PNG one sheet of them all."""
    if "dz" in psfs.dims and path.suffix.lower() != ".png":
        write_volume_psfs(path, psfs.values[0], frames.metadata)
        return
    if "dz" in psfs.dims:
        warn(f"{path.name} holds only the PSF's brightest plane. Write a .tif to keep all.")
        psfs, calibration = focal_planes(psfs), None
    check_psf_output(path)
    layout = PsfLayout(
        picture_shape=frames.shape[1:],
        centres=centres_of(psfs).tolist(),
        frames=psfs["frame"].values.tolist(),
        frame_count=len(frames.sources),
        channels=psfs.sizes["c"],
        within=within.bounds if within else None,
        digest=None if calibration is None else digest_of(frames),
        calibration=None
        if calibration is None
        else {
            str(name): (list(map(str, v.dims)), v.values.tolist())
            for name, v in calibration.items()
        },
    )
    metadata = Metadata(
        pixel_size=frames.metadata.pixel_size,
        unit=frames.metadata.unit,
        psf_layout=layout.model_dump_json(exclude_none=True),
    )
    kernels = psfs.transpose(*PSFS.dims).values.astype(np.float32)
    pages = kernels.reshape(-1, *kernels.shape[-2:])
    if path.suffix.lower() == ".png":
        write_picture(path, _sheet(pages, len(kernels)), metadata)
    elif path.suffix.lower() == ".fits":
        write_picture(path, pages, metadata)
    else:
        _write_pages(path, pages, metadata)


def write_volume_psfs(path: AnyPath, kernels: Array, of: Metadata) -> None:
    """Save 3-D kernels (frame, c, dz, dy, dx) as a stack with the voxel size that `of` states."""
    metadata = Metadata(
        times=len(kernels),
        planes=kernels.shape[2],
        pixel_size=of.pixel_size,
        plane_spacing=of.plane_spacing,
        unit=of.unit,
        channel_names=of.channel_names,
    )
    write_picture(path, kernels.swapaxes(1, 2), metadata.for_channels(kernels.shape[1]))


def _sheet(pages: Array, rows: int) -> Array:
    """All kernels tiled into one 16-bit picture, each scaled to its own peak."""
    side = pages.shape[-1]
    levels: Array = np.rint(65535 * pages.clip(0) / pages.max(axis=(1, 2), keepdims=True))
    return (
        levels.astype(np.uint16)
        .reshape(rows, -1, side, side)
        .swapaxes(1, 2)
        .reshape(1, rows * side, -1)
    )


def _write_pages(path: AnyPath, pages: Array, metadata: Metadata) -> None:
    import tifffile

    with replacing(path, keep=True) as draft:
        pixels = pages[0] if len(pages) == 1 else pages
        notes = {"unsmear": metadata.to_json()}
        tifffile.imwrite(draft, pixels, photometric="minisblack", metadata=notes)
