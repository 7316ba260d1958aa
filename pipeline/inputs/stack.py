"""Gathers the frames of one restoration from files, folders, stacks and arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import notice, warn
from ...stages.model import Source
from ...stages.model.inputs import Layered, Stated, TimePoint
from ..formats.base.cache import STRIPS, WHOLE
from ..formats.base.limits import check_frame_count, check_shape
from ..formats.base.metadata import Metadata
from ..formats.base.raster import Location
from ..storage import AnyPath
from .axes import ambiguity, length, suggestion, unnamed
from .copies import CopiedSource
from .fingerprints import fingerprint
from .items import Item, expand
from .pictures import Outline, Picture, open_picture, open_sequence
from .sources import RasterSource, Stored

# A decoder's own buffer lives beside the array that it fills.
_DECODING_OVERHEAD = 1.5


@dataclass(frozen=True)
class Stack:
    """The frames, with what the first one's file says about them."""

    sources: tuple[Layered, ...]
    alphas: tuple[Layered | None, ...]
    dtype: np.dtype[Any]
    """The result's sample type."""
    metadata: Metadata
    paths: tuple[AnyPath, ...]
    fingerprints: tuple[str, ...]
    held_bytes: int
    """The most memory that reading takes in one process, beside the windows themselves."""
    copied_bytes: int
    """The most disk that copies take under the scratch folder."""
    first: Outline
    times: tuple[TimePoint, ...] = ()
    """Of a time-lapse whose points stay apart. `sources` are those of the middle one."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.sources[0].shape

    @property
    def alpha(self) -> Source | None:
        return self.alphas[0]

    @property
    def colour(self) -> bool:
        return self.metadata.colour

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
) -> Stack:
    """Read the inputs' headers, and no pixels.

    `axes` names the dimensions of every input. Frames that cannot be read by window and do not
    fit in memory are copied into Zarr under `scratch` when they are first read. The points of a
    `time_lapse` stay apart.
    """
    pictures = _opened(expand(items), axes, time_lapse)
    _check_alike(pictures)
    copied = _to_copy(pictures) if scratch else []
    folders = [
        scratch / f"input-{number}" if scratch and any(picture is p for p in copied) else None
        for number, picture in enumerate(pictures)
    ]
    sources = [
        _placed(frame, picture, folder)
        for picture, folder in zip(pictures, folders, strict=True)
        for frame in picture.frames()
    ]
    alphas = [
        alpha and _placed(alpha, picture, folder)
        for picture, folder in zip(pictures, folders, strict=True)
        for alpha in map(picture.alpha, range(picture.frame_count))
    ]
    companions = [path for picture in pictures for path in picture.raster.companions]
    paths = [p.origin.location.path for p in pictures if isinstance(p.origin, Stored)]
    count = _count_time_points(pictures) if time_lapse else 1
    check_frame_count("The input", len(sources) // count)
    times = [TimePoint(tuple(sources[t::count]), tuple(alphas[t::count])) for t in range(count)]
    return Stack(
        sources=times[count // 2].sources,
        alphas=times[count // 2].alphas,
        times=tuple(times) if count > 1 else (),
        dtype=sources[0].dtype,
        first=pictures[0].outline,
        metadata=pictures[0].raster.metadata.but(times=count),
        paths=(*paths, *companions),
        fingerprints=(*(p.fingerprint for p in pictures), *map(fingerprint, companions)),
        held_bytes=_held_bytes(pictures, bool(copied)),
        copied_bytes=sum(length(p.raster, "tzcsyx") * p.raster.dtype.itemsize for p in copied),
    )


def _opened(entries: list[Any], axes: str | None, time_lapse: bool) -> list[Picture]:
    if not entries:
        raise InputError("There is no picture to restore.")
    if whole := open_sequence(entries, axes):
        check_shape(whole.name, 1, whole.shape)
        return [whole]
    if not time_lapse:
        check_frame_count("The input", len(entries))
    pictures: list[Picture] = []
    companions: set[AnyPath] = set()
    for number, entry in enumerate(entries, start=1):
        if isinstance(entry, Location) and entry.path.resolve() in companions:
            continue
        picture = open_picture(entry, f"array {number}", axes)
        if time_lapse and len(unnamed(picture.raster)) == picture.frame_count == len(entries) == 1:
            picture = picture.naming_the_rest("t")
        elif not time_lapse and axes is None and picture.frame_count > 1:
            warn(
                f"the {picture.frame_count:,} time points of {picture.name} are merged into one "
                "picture. To restore each of them, add --each t; if they are frames of one "
                f"scene, say so with {suggestion(picture.raster, '')}."
            )
        picture = _settled(picture, alone=len(entries) == 1)
        frames = min(picture.frame_count, 1) if time_lapse else picture.frame_count
        check_shape(picture.name, frames, picture.shape)
        pictures.append(picture)
        companions.update(picture.raster.companions)
    return pictures


def _settled(picture: Picture, alone: bool) -> Picture:
    """Name the dimension that the file leaves open, where that is safe."""
    raster, open_ended = picture.raster, unnamed(picture.raster)
    if raster.doubtful_colour and raster.metadata.colour:
        notice(
            f"{picture.name} is taken as one colour picture. If its layers are frames, say so "
            "with --axes tyx; if they are channels, with --axes cyx."
        )
    if not open_ended:
        return picture
    if len(open_ended) > 1:
        raise ambiguity(raster, picture.name)
    paged, has_channels = raster.axes[open_ended[0]] == "p", length(raster, "cs") > 1
    if picture.frame_count == 1 and (paged or has_channels):
        other = "z-planes" if has_channels else "channels"
        notice(
            f"{picture.name} is taken as {raster.shape[open_ended[0]]} frames of one scene. If "
            f"they are {other}, say so with {suggestion(raster, other[0])}."
        )
        return picture.naming_the_rest("t")
    if alone or has_channels:
        raise ambiguity(raster, picture.name)
    return picture.naming_the_rest("c")  # Each of several arrays is one frame.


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
    planes = picture.raster.metadata.planes
    channels = picture.shape[0] // planes
    words = "1 channel" if channels == 1 else f"{channels} channels"
    return words if planes == 1 else f"{planes} planes of {words}"


def _count_time_points(pictures: list[Picture]) -> int:
    """Each picture is one, unless they have their own; then the pictures are their frames."""
    first = pictures[0]
    for other in pictures[1:]:
        if other.frame_count != first.frame_count:
            raise InputError(
                f"{other.name} has {other.frame_count} time points, but {first.name} has "
                f"{first.frame_count}. To restore several time-lapses, use unsmear batch."
            )
        kind, wanted = ((p.shape, p.raster.dtype, p.raster.metadata.alpha) for p in (other, first))
        if first.frame_count == 1 and kind != wanted:
            raise InputError(
                f"{other.name} differs from {first.name} in size, sample type or alpha, so they "
                "are not one time-lapse. To restore each, use unsmear batch."
            )
    return first.frame_count if first.frame_count > 1 else len(pictures)


def _to_copy(pictures: list[Picture]) -> list[Picture]:
    overflow = sum(picture.raster.held_bytes for picture in pictures) > WHOLE.capacity
    copied = [p for p in pictures if p.raster.wasteful or (overflow and p.raster.held_bytes)]
    if copied:
        others = f" and {len(copied) - 1} more" if len(copied) > 1 else ""
        notice(
            f"{copied[0].name}{others} cannot be read by window, so a temporary copy is made in "
            "Zarr. Tiled TIFF and Zarr need none."
        )
    return copied


def _placed(source: RasterSource, picture: Picture, scratch: AnyPath | None) -> Layered:
    if scratch is None:
        return source
    name = f"{picture.fingerprint}-{source.axes}-{source.frame}-{source.first_channel}"
    return CopiedSource(source, scratch.absolute() / f"{name.replace('?', '_')}.zarr")


def _held_bytes(pictures: list[Picture], copying: bool) -> int:
    sizes = [picture.raster.held_bytes for picture in pictures]
    kept = sum(sizes)
    if kept > WHOLE.capacity:
        kept = max(sizes) if copying else max(WHOLE.capacity, *sizes)
    strips = min(STRIPS.capacity, sum(picture.raster.strip_bytes for picture in pictures))
    return int(kept + _DECODING_OVERHEAD * max(sizes) + strips)
