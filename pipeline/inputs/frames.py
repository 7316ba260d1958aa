"""Gathers the frames of one restoration from files, folders, stacks and arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import notice, warn
from ...stages.model import Source
from ...stages.model.inputs import Stated
from ...stages.model.source import join
from ..formats.base.cache import STRIPS, WHOLE
from ..formats.base.cropping import cropped
from ..formats.base.limits import check_frame_count, check_shape, check_time_points
from ..formats.base.metadata import Metadata
from ..formats.base.raster import Location
from ..storage import AnyPath
from .axes import ambiguity, length, suggestion, unnamed
from .copies import through_copy
from .fingerprints import fingerprint
from .items import Item, expand
from .pictures import Picture, open_picture, open_sequence, split_alpha

# A decoder's own buffer lives beside the array that it fills.
_DECODING_OVERHEAD = 1.5


@dataclass(frozen=True)
class FrameSet:
    """The frames, with what the first one's file says about them."""

    sources: tuple[Source, ...]
    """Without alpha. They have several time points only if those are restored one by one."""
    alphas: tuple[Source | None, ...]
    dtype: np.dtype[Any]
    """The result's sample type."""
    metadata: Metadata
    paths: tuple[AnyPath, ...]
    fingerprints: tuple[str, ...]
    held_bytes: int
    """The most memory that reading takes in one process, beside the windows themselves."""
    copied_bytes: int
    """The most disk that copies take under the scratch folder."""
    first: Picture

    @property
    def shape(self) -> tuple[int, int, int]:
        """The channels, rows and columns of one plane of the first frame."""
        return self.sources[0].shape

    @property
    def sizes(self) -> dict[str, int]:
        return self.sources[0].sizes

    @property
    def alpha(self) -> Source | None:
        return self.alphas[0]

    @property
    def colour(self) -> bool:
        return self.metadata.colour

    def planes_as_channels(self) -> Self:
        """The frames as a 2-D graph gets them."""
        return replace(self, sources=tuple(one.planes_as_channels() for one in self.sources))

    def cropped(self, rows: slice, columns: slice) -> Self:
        sources = tuple(source.isel(y=rows, x=columns) for source in self.sources)
        return replace(self, sources=sources, metadata=cropped(self.metadata, rows, columns))

    @property
    def stated(self) -> Stated:
        said = self.metadata
        sensor = said.no_data, said.gain, said.offset, said.read_noise
        return Stated(
            said.tone_curve,
            said.lossy,
            said.ceiling,
            *sensor,
            said.gamma,
            said.camera_raw and said.colour,
        )


def open_frames(
    items: Sequence[Item],
    axes: str | None = None,
    scratch: AnyPath | None = None,
    time_lapse: bool = False,
) -> FrameSet:
    """Read the inputs' headers, and no pixels.

    `axes` names the dimensions of every input. Frames that cannot be read by window and do not
    fit in memory are copied into Zarr under `scratch` when they are first read. The points of a
    `time_lapse` stay apart.
    """
    pictures = _opened(expand(items), axes, time_lapse)
    _check_alike(pictures)
    copied = _to_copy(pictures) if scratch else []
    whole = [
        through_copy(p.source, scratch.absolute() / f"{number}-{_copy_name(p)}")
        if scratch and any(p is other for other in copied)
        else p.source
        for number, p in enumerate(pictures)
    ]
    kinds = [picture.raster.metadata for picture in pictures]
    if not time_lapse:
        pairs = zip(whole, kinds, strict=True)
        frames = [(one.isel(t=t), kind) for one, kind in pairs for t in range(one.sizes["t"])]
    elif _are_time_points(pictures):
        frames = [(join(whole, "t"), kinds[0])]
    else:
        frames = list(zip(whole, kinds, strict=True))
    check_frame_count("The input", len(frames))
    sources, alphas = zip(*(split_alpha(*frame) for frame in frames), strict=True)
    companions = [path for picture in pictures for path in picture.raster.companions]
    paths = [picture.location.path for picture in pictures if picture.location]
    return FrameSet(
        sources=sources,
        alphas=alphas,
        dtype=sources[0].dtype,
        first=pictures[0],
        metadata=pictures[0].raster.metadata.but(times=sources[0].sizes["t"]),
        paths=(*paths, *companions),
        fingerprints=(*(p.fingerprint for p in pictures), *map(fingerprint, companions)),
        held_bytes=_held_bytes(pictures, bool(copied)),
        copied_bytes=sum(length(p.raster, "tzcsyx") * p.raster.dtype.itemsize for p in copied),
    )


def _opened(entries: list[Any], axes: str | None, time_lapse: bool) -> list[Picture]:
    if not entries:
        raise InputError("There is no picture to restore.")
    if whole := open_sequence(entries, axes):
        _check_size(whole, 1)
        return [whole]
    if not time_lapse:
        check_frame_count("The input", len(entries))
    pictures: list[Picture] = []
    companions: set[AnyPath] = set()
    for number, entry in enumerate(entries, start=1):
        if isinstance(entry, Location) and entry.path.resolve() in companions:
            continue
        picture = open_picture(entry, f"array {number}", axes)
        if time_lapse and len(unnamed(picture.raster)) == picture.sizes["t"] == len(entries) == 1:
            picture = picture.with_unnamed_axis("t")
        elif not time_lapse and axes is None and picture.sizes["t"] > 1:
            warn(
                f"the {picture.sizes['t']:,} time points of {picture.name} are merged into one "
                "picture. To restore each of them, add --each t; if they are frames of one "
                f"scene, say so with {suggestion(picture.raster, '')}."
            )
        picture = _with_all_axes_named(picture, alone=len(entries) == 1)
        frames = min(picture.sizes["t"], 1) if time_lapse else picture.sizes["t"]
        _check_size(picture, frames)
        pictures.append(picture)
        companions.update(picture.raster.companions)
    return pictures


def _check_size(picture: Picture, frames: int) -> None:
    channels, rows, columns = picture.shape
    check_shape(picture.name, frames, (picture.sizes["z"] * channels, rows, columns))
    check_time_points(picture.name, picture.sizes["t"])


def _with_all_axes_named(picture: Picture, alone: bool) -> Picture:
    """Name the axis that the file leaves unnamed, if only one meaning is plausible."""
    raster, nameless = picture.raster, unnamed(picture.raster)
    if raster.doubtful_colour and raster.metadata.colour:
        notice(
            f"{picture.name} is taken as one colour picture. If its layers are frames, say so "
            "with --axes tyx; if they are channels, with --axes cyx."
        )
    if not nameless:
        return picture
    if len(nameless) > 1:
        raise ambiguity(raster, picture.name)
    paged, has_channels = raster.axes[nameless[0]] == "p", length(raster, "cs") > 1
    if picture.sizes["t"] == 1 and (paged or has_channels):
        other = "z-planes" if has_channels else "channels"
        notice(
            f"{picture.name} is taken as {raster.shape[nameless[0]]} frames of one scene. If "
            f"they are {other}, say so with {suggestion(raster, other[0])}."
        )
        return picture.with_unnamed_axis("t")
    if alone or has_channels:
        raise ambiguity(raster, picture.name)
    return picture.with_unnamed_axis("c")  # Each of several arrays is one frame.


def _check_alike(pictures: list[Picture]) -> None:
    first = pictures[0]
    names = first.raster.metadata.channel_names
    for other in pictures[1:]:
        if _channels_of(other) != _channels_of(first):
            raise InputError(
                f"{other.name} has {_channels_of(other)}, but {first.name} has "
                f"{_channels_of(first)}. All frames need the same channels."
            )
        other_names = other.raster.metadata.channel_names
        if names and other_names and other_names != names:
            warn(
                f"{other.name} has the channels {', '.join(other_names)}, but {first.name} has "
                f"{', '.join(names)}. They are merged as frames of one picture; if they are "
                "different channels, restore them one at a time."
            )


def _channels_of(picture: Picture) -> str:
    planes, channels = picture.sizes["z"], picture.sizes["c"]
    words = "1 channel" if channels == 1 else f"{channels} channels"
    return words if planes == 1 else f"{planes} planes of {words}"


def _are_time_points(pictures: list[Picture]) -> bool:
    """Whether each picture is one time point, rather than one frame of every time point."""
    first = pictures[0]
    for other in pictures[1:]:
        if other.sizes["t"] != first.sizes["t"]:
            raise InputError(
                f"{other.name} has {other.sizes['t']} time points, but {first.name} has "
                f"{first.sizes['t']}. To restore several time-lapses, use unsmear batch."
            )
        kind, wanted = ((p.shape, p.raster.dtype, p.raster.metadata.alpha) for p in (other, first))
        if first.sizes["t"] == 1 and kind != wanted:
            raise InputError(
                f"{other.name} differs from {first.name} in size, sample type or alpha, so they "
                "are not one time-lapse. To restore each, use unsmear batch."
            )
    return first.sizes["t"] == 1


def _to_copy(pictures: list[Picture]) -> list[Picture]:
    """The pictures that are slow to read by window, or do not fit in memory together."""
    overflow = sum(picture.raster.held_bytes for picture in pictures) > WHOLE.capacity
    copied = [p for p in pictures if p.raster.wasteful or (overflow and p.raster.held_bytes)]
    if copied:
        others = f" and {len(copied) - 1} more" if len(copied) > 1 else ""
        notice(
            f"{copied[0].name}{others} cannot be read by window, so a temporary copy is made in "
            "Zarr. Tiled TIFF and Zarr need none."
        )
    return copied


def _copy_name(picture: Picture) -> str:
    """A name that differs by file and by --axes, so that a stale copy is never used."""
    return f"{picture.fingerprint[:12]}-{picture.raster.axes.replace('?', '_')}"


def _held_bytes(pictures: list[Picture], copying: bool) -> int:
    sizes = [picture.raster.held_bytes for picture in pictures]
    kept = sum(sizes)
    if kept > WHOLE.capacity:
        kept = max(sizes) if copying else max(WHOLE.capacity, *sizes)
    strips = min(STRIPS.capacity, sum(picture.raster.strip_bytes for picture in pictures))
    return int(kept + _DECODING_OVERHEAD * max(sizes) + strips)
