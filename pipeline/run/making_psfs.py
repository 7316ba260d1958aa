"""`unsmear psf`: a PSF with planes, from beads or from the optics."""

from typing import Any

import numpy as np
import xarray as xr

from ...stages import journal
from ...stages.errors import InputError
from ...stages.model import Array
from ...stages.model.frames import sample_range
from ...stages.operators.diffraction import Optics
from ...stages.operators.voxels import half_widths, padded_alike
from ...stages.volumes.beads import distil
from ..formats.base.metadata import Metadata
from ..formats.base.units import converted
from ..inputs.frames import FrameSet, open_frames
from ..inputs.items import paths_of
from ..inputs.job import Job, output_path, several
from ..inputs.optics import (
    Typed,
    UnknownOpticsError,
    optics_of,
    parse_optics,
    with_typed_voxel,
)
from ..outputs.destination import check_folders, check_replaceable
from ..outputs.psfs import check_psf_output, write_volume_psfs
from ..storage import same_file
from .record import Messages, Observer, plain


def make_psf(
    beads: Any,
    out: Any,
    optics: Any,
    like: Any,
    axes: str | None,
    overwrite: bool,
    observer: Observer,
) -> xr.DataArray:
    beads, like, typed, path = (
        several(beads),
        several(like),
        parse_optics(optics),
        output_path(out, "--out"),
    )
    if beads and like:
        raise InputError("give either a recording of beads or --like, not both.")
    if path:
        check_folders(Job((), path))
        check_replaceable(path, overwrite)
        check_psf_output(path, planes=True)
        if path.suffix.lower() == ".png":
            raise InputError(f"{path}: PNG holds no planes. Write a .tif or .fits.")
        if any(same_file(path, source) for source in paths_of(beads or like)):
            raise InputError(f"{path}: writing it would destroy the input.")
    with journal.collecting() as entries:
        frames = _opened(beads or like, axes) if beads or like else None
        metadata = with_typed_voxel(frames.metadata if frames else Metadata(), typed)
        most = max(map(len, typed.values()), default=1)
        count = frames.sizes["c"] if frames else most
        model = _model(metadata, count, typed, needed=not beads)
        sources = {"theory": model.kernels()} if model else {}
        if frames and beads:
            sources = {"beads": [_from_beads(frames, c) for c in range(count)]} | sources
    messages = Messages(observer)
    messages.pass_on(entries)
    kernels = np.stack(padded_alike(next(iter(sources.values()))))
    if path:
        write_volume_psfs(path, kernels[None], metadata)
    voxel = [
        converted(n, metadata.unit, "nm")
        for n in (metadata.plane_spacing, *(metadata.pixel_size or (0, 0)))
    ]
    steps = np.array(voxel) if all(voxel) else np.ones(3)
    names = metadata.channel_names or [f"channel {c + 1}" for c in range(count)]
    record = {
        "output": path and str(path),
        "unit": "nm" if all(voxel) else "voxels",
        "channels": [
            {"name": name, "widths": {key: half_widths(k[c]) * steps for key, k in sources.items()}}
            for c, name in enumerate(names)
        ],
        "notices": messages.notices,
        "warnings": messages.warnings,
    }
    coords = {
        axis: (axis, step * (np.arange(n) - n // 2), {"units": "nanometer"})
        for axis, step, n in zip("zyx", steps, kernels.shape[1:], strict=True)
        if all(voxel)
    }
    return xr.DataArray(kernels, coords, tuple("czyx"), "psf", {"record": plain(record)})


def _opened(items: Any, axes: str | None) -> FrameSet:
    """Open a recording of beads. A third axis that has no name is taken as z."""
    if axes is None:
        with journal.collecting():
            try:
                frames = open_frames(items, time_lapse=True)
                axes = (
                    "zyx"
                    if frames.sizes["z"] == frames.sizes["c"] == 1 < frames.sizes["t"]
                    else None
                )
            except InputError:
                axes = "zyx"
    return open_frames(items, axes, time_lapse=True)


def _model(metadata: Metadata, channels: int, typed: Typed, needed: bool) -> Optics | None:
    try:
        optics = optics_of(metadata.but(planes=max(metadata.planes, 2)), channels, typed)
    except UnknownOpticsError as faults:
        if needed:
            raise InputError(f"a PSF needs beads, or else all the optics: {faults}.") from None
        journal.notice(f"the theoretical FWHM is not known: {faults}.")
        return None
    for c, reason in optics.unmodelled.items():
        journal.warn(f"the theory gives channel {c + 1} a point for its PSF: {reason}.")
    return optics


def _from_beads(frames: FrameSet, channel: int) -> Array:
    source, planes = frames.sources[0], frames.metadata.planes
    if planes < 3:
        raise InputError(f"{source.name} is not a z-stack. If it is, name its axes with --axes.")
    ceiling = frames.metadata.ceiling or sample_range(frames.dtype)[1]
    found = distil([source.isel(z=z, c=channel) for z in range(planes)], ceiling)
    left_out = ", ".join(f"{count} {reason}" for reason, count in found.dropped.items())
    place = f" in channel {channel + 1}" * (frames.sizes["c"] > 1)
    journal.notice(f"beads averaged{place}: {found.used}. Left out: {left_out or 'none'}.")
    return found.psf
