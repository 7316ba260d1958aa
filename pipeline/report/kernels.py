"""Pictures of the PSFs: side by side for frames and channels, and in place for a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from ...stages.model import Array, Psfs, centres_of
from ..formats.base.metadata import Metadata
from .images import data_address

_MOST_VIEWS = 48
_MOST_PER_SIDE = 12


@dataclass(frozen=True)
class PsfView:
    address: str
    label: str


@dataclass(frozen=True)
class Placed:
    """A kernel over the picture. Its centre and its side are percentages of the picture's."""

    address: str
    top: float
    left: float
    width: float


def psf_views(psfs: Psfs, frame_names: Sequence[str], metadata: Metadata) -> list[PsfView]:
    """The kernels of the patch nearest the middle."""
    centres = centres_of(psfs)
    middle = psfs.isel(patch=int(np.abs(centres - centres.mean(axis=0)).sum(axis=1).argmin()))
    channels = psfs.sizes["c"]
    numbered = [f"channel {number + 1}" for number in range(channels)]
    names = metadata.labels(channels + metadata.alpha) or numbered
    views = []
    for place, channel in list(np.ndindex(psfs.sizes["frame"], channels))[:_MOST_VIEWS]:
        label = Path(frame_names[int(psfs["frame"][place])]).name
        kernel = middle.isel(frame=place, c=channel).values
        views.append(
            PsfView(_address(kernel), f"{label}, {names[channel]}" if channels > 1 else label)
        )
    return views


def field_of(psfs: Psfs, picture_shape: Sequence[int]) -> list[Placed]:
    """The first frame's kernels at their places, thinned if they are many; none if uniform."""
    if psfs.sizes["patch"] == 1:
        return []
    rows, columns = picture_shape
    centres = centres_of(psfs)
    down, across = (_thinned(np.unique(positions)) for positions in centres.T)
    room = min(np.diff(down).min(initial=rows), np.diff(across).min(initial=columns))
    side = min(0.8 * room, max(rows, columns) / 7)
    kernels = psfs.isel(frame=0, c=0).values
    return [
        Placed(_address(kernel), 100 * y / rows, 100 * x / columns, 100 * side / columns)
        for kernel, (y, x) in zip(kernels, centres, strict=True)
        if y in down and x in across
    ]


def _thinned(positions: Array) -> Array:
    return positions[:: -(-len(positions) // _MOST_PER_SIDE)]


def _address(kernel: Array) -> str:
    """The square root shows a faint trail beside a bright core."""
    levels = np.rint(255 * np.sqrt(kernel.clip(0) / kernel.max()))
    return data_address(Image.fromarray(levels.astype(np.uint8)))
