"""Nikon's ND2. Each stage position is a picture of its own."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from ...stages.journal import warn
from ...stages.model import Array
from ..storage import Url
from .base.cache import STRIPS, WHOLE
from .base.format import Format
from .base.libraries import library, quietly
from .base.limits import MAX_PIECE_BYTES, check_decodable
from .base.metadata import Metadata
from .base.optics import ChannelOptics
from .base.parts import at_indices, choose_part, numbered, read_pages
from .base.raster import Box, Location, Raster

_LETTERS = {"T": "t", "Z": "z", "P": "p"}
# The modality flags of Nikon's SDK.
_TRANSMITTED = {"brightfield", "phaseContrast", "diContrast", "transmitDetector"}
_UNMODELLED = {"multiphoton", "nonDescannedDetector", "TIRF", "SIM", "iSIM", "sora", "liveSR"}
_UNMODELLED |= {"RCM", "VCS", "dsdConfocal", "sweptFieldConfocalSlit"}
_SCANNERS = {"laserScanConfocal", "sweptFieldConfocalPinhole"}


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    nd2 = library("nd2", location.name, "a Nikon file")
    with quietly():
        if isinstance(location.path, Url):  # its stream holds nothing, so it may stay open
            yield nd2.ND2File(location.path.open("rb"))
        else:
            with nd2.ND2File(str(location.path)) as file:
                yield file


def list_parts(location: Location) -> list[str]:
    with _opened(location) as file:
        return numbered(file.sizes.get("P", 1))


def open_nd2(location: Location) -> Raster:
    with _opened(location) as file:
        loops, stored = _recorded_loops(file, location.name), file.attributes
        position = choose_part(location, _position_names(file)[: loops.get("P", 1)])
        samples = 3 if file.components_per_channel == 3 else 1
        frame = stored.componentCount // samples, stored.heightPx, stored.widthPx, samples
        metadata = _metadata_of(file, loops, position).but(colour=samples == 3)
        dtype, compressed = (
            np.dtype(file.dtype),
            file.is_legacy or stored.compressionType == "lossless",
        )
    frame_bytes = math.prod(frame) * dtype.itemsize if compressed else 0
    check_decodable(location.name, frame_bytes)
    whole = frame_bytes * math.prod(loops.values()) // loops.get("P", 1)
    large = frame_bytes > MAX_PIECE_BYTES
    lock, cache = Lock(), WHOLE if large else STRIPS

    def stored_window(number: int, box: Box) -> Array:
        # The library keeps its index while the file is closed, and closing drops its memory map.
        with lock, nullcontext() if isinstance(location.path, Url) else file:
            # Colours are stored as blue, green, red.
            return np.array(file.read_frame(number).reshape(frame)[..., ::-1][box])

    def decoded_window(number: int, box: Box) -> Array:
        return cache.get((lock, number), lambda: stored_window(number, ()))[box]

    raster = Raster(
        partial(read_pages, decoded_window if compressed else stored_window, tuple(loops.values())),
        (*loops.values(), *frame),
        dtype,
        "".join(_LETTERS.get(loop, "?") for loop in loops) + "cyxs",
        metadata,
        held_bytes=whole if large else 0,
        strip_bytes=0 if large else whole,
    )
    single = {k: 0 for k, n in enumerate(raster.shape) if n == 1 and raster.axes[k] in "cs"}
    return at_indices(raster, single | ({list(loops).index("P"): position} if "P" in loops else {}))


def _recorded_loops(file: Any, name: str) -> dict[str, int]:
    """The lengths of the acquisition loops, cut to what was recorded if it was stopped early."""
    loops = {axis: length for axis, length in file.sizes.items() if axis not in "CYXS"}
    recorded, planned = file.attributes.sequenceCount, math.prod(loops.values())
    if recorded < planned and not file.is_legacy:
        for loop, length in loops.items():
            planned //= length
            loops[loop] = max(recorded // planned, 1)
            if recorded >= planned:
                break
        warn(f"{name} was stopped early; its first {math.prod(loops.values())} frames are used.")
    return loops


def _position_names(file: Any) -> list[str | None]:
    stages = [loop.parameters.points for loop in file.experiment if loop.type == "XYPosLoop"]
    return [point.name for point in stages[0]] if stages else [None] * file.sizes.get("P", 1)


def _metadata_of(file: Any, loops: dict[str, int], position: int) -> Metadata:
    metadata, channels = Metadata(), getattr(file.metadata, "channels", None)
    if not channels:
        return metadata
    if file.components_per_channel != 3:
        metadata = metadata.with_channels(
            (one.channel.name for one in channels),
            ("{:02X}{:02X}{:02X}".format(*one.channel.color) for one in channels),
            map(_optics, channels),
        )
    volume = channels[0].volume
    steps = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    x, y, z = (step if known else None for step, known in steps)
    metadata = metadata.with_pixel_size(y, x, "micrometer", z)
    return metadata if file.is_legacy else _with_origin_and_times(metadata, file, loops, position)


def _optics(channel: Any) -> ChannelOptics:
    """The pinhole is a physical diameter in micrometres.

    The zoom is a lens before a camera or a disc. On a point scanner it is the scan's amplitude,
    which leaves the pinhole's image as it is.
    """
    lens, flags = channel.microscope, set(channel.microscope.modalityFlags)
    zoom = 1 if "laserScanConfocal" in flags else lens.zoomMagnification or 1
    optics = ChannelOptics(
        aperture=lens.objectiveNumericalAperture,
        immersion_index=lens.immersionRefractiveIndex,
        magnification=lens.objectiveMagnification and lens.objectiveMagnification * zoom,
        emission=channel.channel.emissionLambdaNm,
        excitation=channel.channel.excitationLambdaNm,
        pinhole=lens.pinholeDiameterUm,
    )
    if flags & _TRANSMITTED:
        return optics.as_transmitted()
    if flags & _UNMODELLED:
        return optics.but(microscope="other")
    if "spinningDiskConfocal" in flags:
        return optics.as_spinning_disc()
    if flags & _SCANNERS:
        return optics.but(microscope="confocal")
    return optics.but(microscope="widefield" if flags >= {"fluorescence", "camera"} else None)


def _with_origin_and_times(
    metadata: Metadata, file: Any, loops: dict[str, int], position: int
) -> Metadata:
    numbers = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
    wanted: dict[str, Any] = {"T": slice(None), "P": position}
    firsts = numbers[tuple(wanted.get(loop, 0) for loop in loops)]
    try:
        frames = [file.frame_metadata(int(number)).channels[0] for number in np.ravel(firsts)]
    except IndexError:  # The table of times is written last, and may be missing.
        return metadata
    x, y, z = frames[0].position.stagePositionUm
    metadata = metadata.with_origin(z if "Z" in loops else None, y, x)
    return metadata.with_times([frame.time.relativeTimeMs / 1000 for frame in frames], "second")


FORMATS = (
    Format(
        "ND2",
        (".nd2",),
        # Before 2010 they were JPEG 2000 files, which only the suffix tells from others.
        b"\xda\xce\xbe\x0a",
        open_nd2,
        parts=list_parts,
        by_suffix=True,
    ),
)
