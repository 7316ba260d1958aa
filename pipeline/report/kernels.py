"""Pictures of the PSFs: side by side for frames and channels, and in place for a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from ...stages.model import Array, Psfs, centres_of
from ...stages.operators.voxels import half_widths, line_through_peak
from ..formats.base.metadata import Metadata
from ..formats.base.units import converted
from .images import data_url, plane_ratio

_MAX_VIEWS = 48
_MAX_PER_SIDE = 12


@dataclass(frozen=True)
class PsfView:
    url: str
    label: str


@dataclass(frozen=True)
class FieldKernel:
    """A kernel over the picture. Its centre and its side are percentages of the picture's."""

    url: str
    top: float
    left: float
    width: float


@dataclass(frozen=True)
class Profile:
    """A 3-D PSF along one axis: its section across that axis, and its line through the peak."""

    caption: str
    url: str
    height_per_width: float
    curve: str


def profiles_of(psfs: Psfs, metadata: Metadata) -> list[Profile]:
    """The profiles of each channel of the first frame's 3-D PSF; none for a 2-D PSF."""
    if "dz" not in psfs.dims:
        return []
    sizes = metadata.plane_spacing, *(metadata.pixel_size or (None, None))
    names, profiles = metadata.but(planes=1).labels(psfs.sizes["c"]), []
    for c, kernel in enumerate(psfs.values[0, 0, : _MAX_VIEWS // 3]):
        peak, widths = np.unravel_index(kernel.argmax(), kernel.shape), half_widths(kernel)
        label = f"{names[c] if names else f'channel {c + 1}'}: " * (psfs.sizes["c"] > 1)
        for axis, across, plane in ((2, 0, "xy"), (1, 2, "yz"), (0, 1, "xz")):
            section, line = kernel.take(peak[across], across), line_through_peak(kernel, axis)
            width = f"{widths[axis]:.3g} voxels"
            if nanometres := converted(sizes[axis], metadata.unit, "nanometer"):
                width = f"{widths[axis] * nanometres:,.0f} nm"
            points = zip(np.linspace(0, 100, len(line)), 100 - 100 * line / line.max(), strict=True)
            profiles.append(
                Profile(
                    f"{label}{plane}; FWHM {width} along {'zyx'[axis]}",
                    _url(section),
                    len(section) / section.shape[1] * (plane_ratio(metadata) if across else 1),
                    " ".join(f"{x:.2f},{y:.2f}" for x, y in points),
                )
            )
    return profiles


def psf_views(psfs: Psfs, frame_names: Sequence[str], metadata: Metadata) -> list[PsfView]:
    """The kernels of the patch nearest the middle."""
    centres = centres_of(psfs)
    middle = psfs.isel(patch=int(np.abs(centres - centres.mean(axis=0)).sum(axis=1).argmin()))
    channels = psfs.sizes["c"]
    numbered = [f"channel {number + 1}" for number in range(channels)]
    names = metadata.labels(channels + metadata.alpha) or numbered
    views = []
    for place, channel in list(np.ndindex(psfs.sizes["frame"], channels))[:_MAX_VIEWS]:
        label = Path(frame_names[int(psfs["frame"][place])]).name
        kernel = middle.isel(frame=place, c=channel).values
        views.append(PsfView(_url(kernel), f"{label}, {names[channel]}" if channels > 1 else label))
    return views


def field_of(psfs: Psfs, picture_shape: Sequence[int]) -> list[FieldKernel]:
    """The first frame's kernels at their places, thinned if they are many; none if uniform."""
    if psfs.sizes["patch"] == 1:
        return []
    rows, columns = picture_shape
    centres = centres_of(psfs)
    down, across = map(_thinned, centres.T, picture_shape)
    room = min(np.diff(down).min(initial=rows), np.diff(across).min(initial=columns))
    side = min(0.8 * room, max(rows, columns) / 7)
    kernels = psfs.isel(frame=0, c=0).values
    return [
        FieldKernel(_url(kernel), 100 * y / rows, 100 * x / columns, 100 * side / columns)
        for kernel, (y, x) in zip(kernels, centres, strict=True)
        if y in down and x in across
    ]


def _thinned(centres: Array, length: int) -> Array:
    """A few of the positions along one axis that lie on the picture, which may be a crop."""
    inside = np.unique(centres[(centres >= -1) & (centres <= length)])
    return inside[:: -(-len(inside) // _MAX_PER_SIDE) or 1]


def _url(kernel: Array) -> str:
    """A kernel as a data URL, on a square-root scale that shows a faint trail beside its core."""
    levels = np.rint(255 * np.sqrt(kernel.clip(0) / kernel.max()))
    return data_url(Image.fromarray(levels.astype(np.uint8)))
