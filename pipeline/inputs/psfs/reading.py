"""Reads given PSFs: measured ones, saved ones, and those of an earlier result."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ....stages.errors import InputError
from ....stages.journal import notice
from ....stages.model import Array, Frames, Inputs, Psfs, centres_of, label_psfs
from ....stages.model.ports import PSFS, focal_planes
from ....stages.model.recording import ADDED_LATER, Recording
from ....stages.model.within import Within
from ....stages.operators.kernels import points
from ...formats.base.limits import MAX_PSF_SAMPLES, MAX_PSF_SIDE
from ...formats.base.raster import Location, blaming
from ...formats.zarr.state import finished_state, read_state
from ..axes import ambiguity, length, relabelled, unnamed
from ..frames import FrameSet
from ..items import Item, expand
from ..pictures import Picture, open_picture, split_alpha
from .cleaning import cleaned, resampled
from .layout import PsfLayout


def read_psfs(items: Sequence[Item], frames: FrameSet) -> Psfs:
    """PSFs for every frame, from one input for all frames or one for each."""
    given = [_read(entry, f"array {k}", frames) for k, entry in enumerate(expand(items), start=1)]
    count, channels, planes = len(frames.sources), frames.sizes["c"], frames.sizes["z"]
    if not given:
        raise InputError("No PSF was given.")
    if any(not np.array_equal(centres_of(psfs), centres_of(given[0])) for psfs in given):
        raise InputError("The PSFs of all frames must be fields on the same grid, or none a field.")
    radius = max(psfs.sizes["dy"] for psfs in given) // 2
    kernels = np.concatenate(
        [_padded_and_repeated(psfs, radius, max(p.sizes["c"] for p in given)) for psfs in given], 1
    )
    if count == 1 and kernels.shape[1:3] == (channels, 1) and channels > 1:
        kernels = np.tile(kernels.swapaxes(1, 2), (1, 1, planes, 1, 1))  # One for each channel.
    return label_psfs(for_every_frame(kernels, count), centres_of(given[0]))


def for_every_frame(kernels: Array, frames: int) -> Array:
    """Kernels (patch, frame, ...), repeated if they are one for all frames."""
    if kernels.shape[1] not in (1, frames):
        raise InputError(
            f"There are {kernels.shape[1]} PSFs for {frames} frame{'s' * (frames > 1)}. Give one "
            "PSF for all frames, or one for each."
        )
    if kernels.shape[1] < frames:
        notice(
            f"One PSF is given, so all {frames} frames are taken to have the same blur. "
            "If theirs differ, give --psf once for each frame."
        )
    return np.repeat(kernels, frames // kernels.shape[1], axis=1)


def saved_calibration(
    items: Sequence[Item], frames: FrameSet, within: Within | None
) -> xr.Dataset | None:
    """What the run that saved a file of PSFs measured, if it had these very frames and part."""
    entry, *others = expand(items)
    if others or not isinstance(entry, Location):
        return None
    text = open_picture(entry, "").raster.metadata.psf_layout
    layout = PsfLayout.parse(text, entry.name) if text else None
    if not (layout and layout.calibration and layout.is_for(frames)):
        return None
    if layout.within != (within and within.bounds):
        return None
    count, channels = len(frames.sources), frames.sizes["z"] * frames.sizes["c"]
    blank = Recording.linear(np.ones(count), np.ones(count), channels)
    expected = Frames(Inputs(()), blank, np.zeros((count, 3, 3)), np.zeros(0)).calibration()
    try:
        saved = xr.Dataset(
            {
                name: (own.dims, np.array(layout.calibration[str(name)][1], own.dtype))
                for name, own in expected.items()
                if name in layout.calibration or name not in ADDED_LATER
            },
            expected.coords,
        )
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"The PSF {entry.name} has a faulty calibration: {error}.") from error
    return saved.assign(usable=("frame", np.isin(saved["frame"], layout.frames)))


def _padded_and_repeated(psfs: Psfs, radius: int, channels: int) -> Array:
    margin = radius - psfs.sizes["dy"] // 2
    kernels = np.pad(psfs.values, [(0, 0)] * 3 + [(margin, margin)] * 2)
    return np.repeat(kernels, channels // psfs.sizes["c"], axis=2)


def _read(entry: Any, array_name: str, frames: FrameSet) -> Psfs:
    if isinstance(entry, xr.DataArray) and {"patch", "frame", "dy", "dx"} < set(entry.dims):
        return _from_result(entry, array_name, frames.shape[1:], frames)
    picture = open_picture(entry, array_name)
    if isinstance(entry, Location) and read_state(entry.path):
        return _from_store(entry, picture.shape[1:], frames)
    name, metadata = picture.name, picture.raster.metadata
    if metadata.psf_layout is None:
        kernels, centres = cleaned(_measured_kernels(picture, frames), name), None
    else:
        layout = PsfLayout.parse(metadata.psf_layout, name)
        layout.check_fits(frames, name)
        kernels = _normalised(_saved_kernels(picture, layout), name)
        if layout.is_for(frames):  # the frames that its run left out get a point, and stay out
            every = points((len(kernels), len(frames.sources), kernels.shape[2]), kernels.shape[-1])
            every[:, layout.frames], kernels = kernels, every
        centres = np.array(layout.centres) if len(layout.centres) > 1 else None
    kernels = resampled(kernels, name, metadata, frames.metadata)
    return label_psfs(_matched_to_picture(kernels, name, frames), centres)


def _from_store(place: Location, size: tuple[int, int], frames: FrameSet) -> Psfs:
    count = len(finished_state(place.path)["record"]["frames"])
    return _from_result(stored_psfs(place), place.name, size, frames, count)


def stored_psfs(place: Location) -> Psfs:
    from ...storage.zarr_store import zarr_store

    finished_state(place.path)
    with (
        blaming(place.name),
        xr.open_zarr(zarr_store(place.path), chunks=None, consolidated=False) as store,
    ):
        return xr.DataArray(store["psf"].load())


def _from_result(
    psfs: Psfs, name: str, size: tuple[int, int], frames: FrameSet, frame_count: int | None = None
) -> Psfs:
    """The `psf` of an earlier result of this `size`. Its alpha, if any, has a point for a PSF."""
    (channel,) = set(psfs.dims) - {"patch", "frame", "dz", "dy", "dx"}
    psfs = psfs.rename({channel: "c"}).transpose(*PSFS.dims[:3], ..., *PSFS.dims[3:])
    psfs = focal_planes(psfs)
    centres, numbers = centres_of(psfs), psfs["frame"].values.tolist()
    layout = PsfLayout(
        picture_shape=size,
        centres=centres.tolist(),
        frames=numbers,
        frame_count=frame_count or max(numbers) + 1,
    )
    layout.check_fits(frames, name)
    kernels = _normalised(psfs.values, name)
    if kernels.shape[2] == frames.shape[0] + 1 and (kernels[:, :, -1].max(axis=(2, 3)) == 1).all():
        kernels = kernels[:, :, :-1]
    return label_psfs(
        _matched_to_picture(kernels, name, frames), centres if len(centres) > 1 else None
    )


def _normalised(kernels: Array, name: str) -> Array:
    sums = kernels.sum(axis=(-2, -1), keepdims=True, dtype=np.float64)
    if not (np.isfinite(sums).all() and (sums > 0).all()):
        raise InputError(f"The PSF {name} has a kernel that is empty, NaN or infinite.")
    return np.asarray(kernels / sums)


def pixels_of(picture: Picture, side_limit: float = MAX_PSF_SIDE) -> Array:
    """All of a PSF file, as (frame, dz, c, dy, dx)."""
    _, rows, columns = picture.shape
    samples = math.prod(picture.raster.shape)
    if samples == 0:
        raise InputError(f"The PSF {picture.name} is empty.")
    if max(rows, columns) > side_limit or samples > MAX_PSF_SAMPLES:
        raise InputError(
            f"The PSF {picture.name} is {columns} × {rows} pixels, with {samples:,} values; the "
            f"limits are {MAX_PSF_SIDE} a side and {MAX_PSF_SAMPLES:,} values."
        )
    light, alpha = split_alpha(picture.source, picture.raster.metadata)
    return light.load() * alpha.load().astype(np.float64) if alpha else light.load()


def with_named_pages(picture: Picture, frames: FrameSet) -> Picture:
    """Unnamed pages are frames or channels if they are as many, and else a stack's planes."""
    if len(unnamed(picture.raster)) > (picture.sizes["t"] == 1):
        raise ambiguity(picture.raster, f"The PSF {picture.name}")
    if picture.raster.doubtful_colour:
        picture = replace(picture, raster=relabelled(picture.raster, "pyx"))
    if unnamed(picture.raster):
        count, channels = length(picture.raster, "p?"), frames.sizes["c"]
        is_single = picture.sizes["z"] == picture.sizes["c"] == 1
        per_channel = count == channels != len(frames.sources) and is_single
        flat = frames.metadata.planes == 1 or "z" in picture.raster.axes
        per_frame = flat or count == len(frames.sources)
        picture = picture.with_unnamed_axis("c" if per_channel else "t" if per_frame else "z")
    return picture


def _measured_kernels(picture: Picture, frames: FrameSet) -> Array:
    """The kernels (1, frame, c, dy, dx) of an ordinary picture or stack."""
    picture = with_named_pages(picture, frames)
    kernels, plane = pixels_of(picture), 0
    if picture.raster.metadata.colour and frames.sizes["c"] == 1:
        kernels = kernels.mean(axis=2, keepdims=True)
    if picture.sizes["z"] > 1:
        plane = int(np.nan_to_num(kernels).max(axis=(0, 2, 3, 4)).argmax())
        notice(f"The PSF {picture.name} is a z-stack; its brightest plane, {plane + 1}, is used.")
    return kernels[None, :, plane]


def _saved_kernels(picture: Picture, layout: PsfLayout) -> Array:
    """The kernels (patch, frame, c, dy, dx) of a file that states its layout."""
    if unnamed(picture.raster):
        picture = picture.with_unnamed_axis("t")
    pixels, count = pixels_of(picture, side_limit=math.inf), math.prod(layout.shape)
    pixels = pixels.reshape(1, -1, *pixels.shape[-2:])
    if pixels.shape[:2] == (1, 1) and count > 1:  # A sheet, with a row for each patch.
        side = pixels.shape[2] // layout.shape[0]
        if pixels.size == count * side * side:
            pixels = pixels.reshape(layout.shape[0], side, -1, side).swapaxes(1, 2)
    if math.prod(pixels.shape[:2]) != count or max(pixels.shape[2:]) > MAX_PSF_SIDE:
        raise InputError(
            f"The PSF {picture.name} should hold {count} kernels of at most {MAX_PSF_SIDE} pixels "
            f"a side, but has the shape {picture.raster.shape}."
        )
    return pixels.reshape(*layout.shape, *pixels.shape[2:])


def _matched_to_picture(kernels: Array, name: str, frames: FrameSet) -> Array:
    """Check the kernels against the picture, and repeat a channel's kernel for all its planes."""
    _, planes, channels, rows, columns = frames.sizes.values()
    height, width = kernels.shape[-2:]
    if height > rows or width > columns:
        raise InputError(
            f"The PSF {name} ({width} × {height}) is larger than the picture ({columns} × {rows})."
        )
    if (kernels == kernels[:, :, :1]).all():
        return kernels[:, :, :1]
    if kernels.shape[2] not in (channels, planes * channels):
        raise InputError(
            f"The PSF {name} has {kernels.shape[2]} channels, but the picture has {channels}. "
            "Give one PSF for all channels, or one for each."
        )
    return np.tile(kernels, (1, 1, planes * channels // kernels.shape[2], 1, 1))
