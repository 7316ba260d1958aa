"""Leica's LIF. Each series of a project, and each tile of a series, is a picture of its own."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...stages.errors import InputError
from ...stages.journal import notice
from ...stages.model import Array
from .base.format import Format
from .base.libraries import library
from .base.metadata import Metadata
from .base.optics import ChannelOptics, exciting_line, usual_index
from .base.parts import at_indices, choose_part, numbered
from .base.raster import Box, Location, Raster
from .base.raw import RawArray
from .base.units import converted, number, positive

# λ and Λ are sweeps of the emission and the excitation.
_LETTERS = {"T": "t", "Z": "z", "Y": "y", "X": "x", "S": "s", "C": "c", "λ": "c", "Λ": "c"}
_BLUE = "3"  # its ChannelTag
_COLOURS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLOURS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}
_SWEEPS = {"λ": "emission", "Λ": "excitation"}
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"
_AIRY_WAVELENGTH = 580
_INFRARED = 690  # nm; only two-photon lasers are longer

Channel = tuple[str | None, ChannelOptics]
"""A channel's name and optics."""


@contextmanager
def _pictures(location: Location) -> Iterator[list[tuple[Any, dict[str, int]]]]:
    """Each series, once for every index along its axes that separate pictures, such as tiles."""
    liffile = library("liffile", location.name, "a Leica file")
    with location.path.open("rb") as stream, liffile.LifFile(stream) as file:
        pictures = []
        for image in file.images:
            # Lifetime data and curves are listed too.
            if isinstance(image, liffile.LifImage) and image.memory_block.size and image.ndim > 1:
                apart = {a: range(n) for a, n in image.sizes.items() if a[0] not in _LETTERS}
                places = itertools.product(*apart.values())
                pictures += [(image, dict(zip(apart, place, strict=True))) for place in places]
        yield pictures


def list_parts(location: Location) -> list[str]:
    with _pictures(location) as pictures:
        return numbered(len(pictures))


def open_lif(location: Location) -> Raster:
    with _pictures(location) as pictures:
        image, place = pictures[choose_part(location, [image.name for image, _ in pictures])]
        names, rows = list(image.sizes), _rows(image, location.name)
        axes = "".join("y" if name == rows else _LETTERS.get(name[0], "p") for name in names)
        metadata = _metadata_of(image, rows, place.get("M", 0))
        raster = Raster(_stored(image, location).read, image.shape, image.dtype, axes, metadata)
        if "S" in names and _first_colour(image) == _BLUE:
            raster = _red_first(raster)
    return at_indices(raster, {names.index(name): index for name, index in place.items()})


def _rows(image: Any, name: str) -> str:
    """The axis that is shown downwards. A confocal can scan x against z or time."""
    rows = next((axis for axis in "YZT" if axis in image.sizes), None)
    if rows is None or "X" not in image.sizes:
        raise InputError(f"{name}: {image.name} is no picture; its axes are {image.dims}.")
    if rows != "Y":
        notice(f"{name} is a scan of x against {rows.lower()}, which is taken for its rows.")
    return rows


def _stored(image: Any, location: Location) -> RawArray:
    shape, block = list(image.shape), image.memory_block
    if image.dims[-2:] == ("X", "S"):  # A colour camera's rows may be padded.
        shape[-2] = block.size * shape[-2] // (math.prod(shape) * image.dtype.itemsize)
    if block.size < image.nbytes:
        raise EOFError(f"{image.name} needs {image.nbytes:,} bytes, but has {block.size:,}")
    return RawArray(location.path, block.offset, tuple(shape), image.dtype)


def _first_colour(image: Any) -> str:
    channels = image.xml_element.iterfind("Data/Image/ImageDescription/Channels/*")
    return str(min(channels, key=lambda channel: int(channel.get("BytesInc"))).get("ChannelTag"))


def _red_first(raster: Raster) -> Raster:
    def read(box: Box) -> Array:
        return np.asarray(raster.read((*box[:-1], slice(0, 3)))[..., ::-1][..., box[-1]])

    return replace(raster, read=read)


def _metadata_of(image: Any, rows: str, tile: int) -> Metadata:
    """`rows` is the axis that is shown downwards, and `tile` the number in a tile scan.

    LAS X states all lengths in metres.
    """
    document = image.xml_element.find("Data/Image")
    hardware = next(document.iterfind("Attachment[@Name='HardwareSetting']"), Element(""))
    stored = document.findall("ImageDescription/Channels/ChannelDescription")
    stored.sort(key=lambda channel: int(channel.get("BytesInc")))
    metadata = Metadata(colour="S" in image.sizes)
    if not metadata.colour:
        metadata = _with_channels(metadata, image, stored, hardware)
    if rows != "Y":  # The optics' model is of planes that face the objective.
        sideways = (one.but(microscope="other") for one in metadata.optics)
        metadata = metadata.but(optics=tuple(sideways))
    planes = "Z" if rows == "Y" else ""
    if rows != "T":
        steps = (_step(image, axis) for axis in (rows, "X", planes))
        y, x, z = (converted(step, "m", "µm") for step in steps)
        metadata = metadata.with_pixel_size(y, x, "micrometer", z)
        metadata = metadata.with_time(_step(image, "T"), "second")
    stage, depth = _stage(document, hardware, tile), image.coords.get("Z", [None])[0]
    origin = (depth, *stage) if rows == "Y" else (None, depth, stage[1])
    return metadata.with_origin(*(converted(place, "m", "µm") for place in origin))


def _step(image: Any, axis: str) -> float | None:
    places = image.coords.get(axis, ())
    return abs(places[-1] - places[0]) / (len(places) - 1) if len(places) > 1 else None


def _stage(document: Element, hardware: Element, tile: int) -> tuple[str | None, str | None]:
    for place in document.findall("Attachment[@Name='TileScanInfo']/Tile")[tile : tile + 1]:
        return place.get("PosY"), place.get("PosX")
    setting = next((one for one in hardware if one.tag in (_CONFOCAL, _CAMERA)), hardware)
    return setting.get("StagePosY"), setting.get("StagePosX")


def _with_channels(
    metadata: Metadata, image: Any, stored: list[Element], hardware: Element
) -> Metadata:
    """Add the channels. A sweep repeats each detector's channel at every wavelength."""
    channels = _confocal_channels(hardware) or _camera_channels(hardware)
    if len(channels) != len(stored):  # Then only the objective is sure.
        lens = next((_lens(one) for one in hardware if one.tag in (_CONFOCAL, _CAMERA)), {})
        channels = [(None, ChannelOptics(**lens))] * len(stored)
    axes = {a: range(n) for a, n in image.sizes.items() if a[0] == "C" or a in _SWEEPS}
    detectors = {axis: len(indices) for axis, indices in axes.items() if axis not in _SWEEPS}
    names, colours, optics = [], [], []
    for indices in itertools.product(*axes.values()):
        place = dict(zip(axes, indices, strict=True))
        own = np.ravel_multi_index(
            [0, *map(place.__getitem__, detectors)], [1, *detectors.values()]
        )
        swept = {
            field: round(image.coords[axis][place[axis]] * 1e9, 3)
            for axis, field in _SWEEPS.items()
            if axis in place and axis in image.coords
        }
        name, recorded = channels[own]
        names.append(" ".join([name or "", *(f"{nm:g} nm" for nm in swept.values())]).strip())
        colours.append(_COLOURS.get(stored[own].get("LUTName", "")))
        if recorded.airy_units and recorded.emission and swept.get("emission"):
            swept["airy_units"] = recorded.airy_units * recorded.emission / swept["emission"]
        optics.append(recorded.but(**swept))
    return metadata.with_channels(names, colours, optics)


def _lens(setting: Element) -> dict[str, Any]:
    return {
        "aperture": positive(setting.get("NumericalAperture")),
        "immersion_index": positive(setting.get("RefractionIndex"))
        or usual_index(setting.get("Immersion")),
        "magnification": positive(setting.get("Magnification")),
    }


def _confocal_channels(hardware: Element) -> list[Channel]:
    """A channel for each active detector of each sequential scan."""
    main = hardware.find(_CONFOCAL)
    if main is None:
        return []
    scans = hardware.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [main]
    return [
        _detector_channel(detector, scan, main)
        for scan in scans
        for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']")
    ]


def _detector_channel(detector: Element, scan: Element, main: Element) -> Channel:
    """Pinhole is physical. PinholeAiry is in Airy units at one wavelength for all channels."""
    path = f"Spectro/MultiBand[@Channel='{detector.get('Channel')}']"
    band = next(itertools.chain(scan.iterfind(path), main.iterfind(path)), None)
    name, optics = detector.get("Name"), ChannelOptics(microscope="other", **_lens(main))
    if band is None:  # Transmitted light, or a detector with no pinhole before it.
        transmitted = detector.get("ScanType") == "TLD" or "Trans" in (name or "")
        return name, optics.as_transmitted() if transmitted else optics
    low, high = (number(band.get(side)) or 0 for side in ("LeftWorld", "RightWorld"))
    lit = (line for line in scan.iter("LaserLineSetting") if positive(line.get("IntensityDev")))
    lasers = [number(line.get("LaserLine")) or 0 for line in lit]
    emission, excitation = round((low + high) / 2, 1) or None, exciting_line(lasers, (low, high))
    setting = main.attrib | scan.attrib
    if units := positive(setting.get("PinholeAiry")):
        stated_at = positive(setting.get("EmissionWavelengthForPinholeAiryCalculation"))
        units = emission and round(units * (stated_at or _AIRY_WAVELENGTH) / emission, 3)
    two_photon = excitation is None and max(lasers, default=0) > _INFRARED
    return band.get("DyeName", "").rpartition("/")[2], optics.but(
        emission=emission,
        excitation=excitation,
        microscope="other" if two_photon or setting.get("IsSTEDActive") == "1" else "confocal",
        pinhole=converted(positive(setting.get("Pinhole")), "m", "µm"),
        airy_units=units,
    )


def _camera_channels(hardware: Element) -> list[Channel]:
    """The channels of each sequential setting, or else of the main one."""
    main = hardware.find(_CAMERA)
    if main is None:
        return []
    sequence = hardware.findall(f".//LDM_Block_Sequential_List/{_CAMERA}")
    infos = [info for one in sequence for info in one.findall(".//WideFieldChannelInfo")[:1]]
    channels: list[Channel] = []
    for info in infos or main.iter("WideFieldChannelInfo"):
        emission = positive(info.get("EmissionWavelength"))
        optics = ChannelOptics(emission=emission, microscope="widefield", **_lens(main))
        method = info.get("ContrastingMethodName", "").upper()
        if method.startswith("TL"):  # TL-BF, TL-PH, TL-DIC and the like
            optics = optics.as_transmitted()
        elif method != "FLUO":
            optics = optics.but(microscope="other")
        channels.append((info.get("UserDefName") or info.get("FluoCubeName"), optics))
    return channels


FORMATS = (
    Format(
        "LIF",
        (".lif",),
        rb"\x70\0\0\0....\x2a",
        open_lif,
        parts=list_parts,
    ),
)
