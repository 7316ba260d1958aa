"""OME-XML, the description of an OME-TIFF or of a Zarr store that bioformats2raw wrote."""

import itertools
from typing import Any
from uuid import uuid4
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from .metadata import Metadata
from .optics import ChannelOptics, Microscope, usual_index
from .units import MICROMETRES, SYMBOLS, converted, number, positive, unit_named

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES: dict[str, Microscope] = {
    "SpinningDiskConfocal": "confocal",
    "LaserScanningMicroscopy": "confocal",
    "LaserScanningConfocalMicroscopy": "confocal",
    "LaserScanningConfocal": "confocal",
    "WideField": "widefield",
}
_MODE_NAMES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "other": "Other",
}
_NOTHING = Element("")


def with_image(metadata: Metadata, root: Element, image: Element) -> Metadata:
    """Add what the document says of one of its images. Lengths become micrometres."""
    pixels = _child(image, "Pixels")
    channels = pixels.findall("{*}Channel")
    lens = _lens(root, image)
    metadata = metadata.with_channels(
        (channel.get("Name") for channel in channels),
        (_colour(channel.get("Color")) for channel in channels),
        (_optics(channel, lens) for channel in channels or [_NOTHING] * _size(pixels, "C")),
    )
    z, y, x = (_amount(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    metadata = metadata.with_pixel_size(y or x, x or y, "micrometer")
    if positive(z):
        metadata = metadata.but(plane_spacing=z, unit="micrometer")
    starts = [p for p in pixels.findall("{*}Plane") if not _size(p, "Z", "The", 0)]
    starts = [p for p in starts if not _size(p, "C", "The", 0)]
    starts.sort(key=lambda plane: _size(plane, "T", "The", 0))
    first, label = starts[0] if starts else _NOTHING, _child(image, "StageLabel")
    position = [_amount(first, f"Position{axis}", "µm") for axis in "ZYX"]
    if position == [None] * 3:
        position = [_amount(label, axis, "µm") for axis in "ZYX"]
    return _with_time(metadata.with_origin(*position), pixels, starts)


def _child(parent: Element, name: str) -> Element:
    return next(parent.iterfind(f"{{*}}{name}"), _NOTHING)


def _size(element: Element, axis: str, prefix: str = "Size", default: int = 1) -> int:
    return int(number(element.get(prefix + axis)) or default)


def _amount(element: Element, name: str, default: str, to: str | None = None) -> float | None:
    """An attribute that has its unit in another. A stage's `reference frame` is taken as none."""
    unit = element.get(f"{name}Unit", default).replace("reference frame", default)
    return converted(element.get(name), unit, to or default)


def _colour(rgba: str | None) -> str | None:
    value = number(rgba)
    return None if value is None else f"{int(value) % 2**32 >> 8:06X}"


def _lens(root: Element, image: Element) -> dict[str, float | None]:
    """The objective that the image names, or else the only one of its instrument."""
    instruments = root.findall("{*}Instrument")
    wanted, settings = _child(image, "InstrumentRef").get("ID"), _child(image, "ObjectiveSettings")
    own = [one for one in instruments if one.get("ID") == wanted] or instruments
    objectives = [objective for one in own for objective in one.iterfind("{*}Objective")]
    if settings.get("ID"):
        objectives = [one for one in objectives if one.get("ID") == settings.get("ID")]
    objective = objectives[0] if len(objectives) == 1 else _NOTHING
    index = number(settings.get("RefractiveIndex"))
    if index is None:
        index = usual_index(objective.get("Immersion")) or usual_index(settings.get("Medium"))
    powers = (number(objective.get(f"{kind}Magnification")) for kind in ("Calibrated", "Nominal"))
    return {
        "aperture": number(objective.get("LensNA")),
        "immersion_index": index,
        "magnification": next(filter(None, powers), None),
    }


def _optics(channel: Element, lens: dict[str, Any]) -> ChannelOptics:
    mode = channel.get("AcquisitionMode")
    microscope = _MODES.get(mode, "other") if mode else None
    if channel.get("IlluminationType") in ("Transmitted", "NonLinear"):
        microscope = "other"
    excitation = _amount(channel, "ExcitationWavelength", "nm")
    if excitation is None:
        excitation = _amount(_child(channel, "LightSourceSettings"), "Wavelength", "nm")
    return ChannelOptics(
        emission=_amount(channel, "EmissionWavelength", "nm"),
        excitation=excitation,
        microscope=microscope,
        pinhole=_amount(channel, "PinholeSize", "µm"),
        **lens,
    )


def _with_time(metadata: Metadata, pixels: Element, starts: list[Element]) -> Metadata:
    """Without a stated step, it is the mean of those between the planes' own times."""
    step = positive(pixels.get("TimeIncrement"))
    stated = pixels.get("TimeIncrementUnit") if step or not starts else starts[0].get("DeltaTUnit")
    unit = unit_named(stated or "s") or "second"
    times = [time for plane in starts if (time := _amount(plane, "DeltaT", "s", unit)) is not None]
    if step is None and len(times) == _size(pixels, "T") > 1:
        step = (times[-1] - times[0]) / (len(times) - 1)
    return metadata.with_time(step, unit, times[0] if times else None)


def document(shape: tuple[int, ...], dtype: np.dtype[Any], metadata: Metadata) -> bytes:
    """The description of folded pixels (c, y, x), whose pages follow in the order t, z, c."""
    sizes = metadata.true_axes(shape[0]) | {"y": shape[1], "x": shape[2]}
    samples = metadata.interleaved(shape[0])
    root = Element("OME", xmlns=_SCHEMA, UUID=uuid4().urn, Creator="unsmear")
    image = _image_with_objective(root, metadata.optics[0] if metadata.optics else ChannelOptics())
    pixels = _add(
        image,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="XYCZT",
        Type={"float32": "float", "float64": "double"}.get(dtype.name, dtype.name),
        Interleaved="true" if samples > 1 else None,
        **{f"Size{axis.upper()}": size for axis, size in sizes.items()},
        **_steps(metadata),
    )
    channels = sizes["c"] // samples
    for channel in range(channels):
        notes = _channel_notes(metadata, channel, channels)
        _add(pixels, "Channel", ID=f"Channel:0:{channel}", SamplesPerPixel=samples, **notes)
    _add(pixels, "TiffData", IFD=0, PlaneCount=shape[0] // samples)
    for t, z, c in itertools.product(*map(range, (sizes["t"], sizes["z"], channels))):
        if place := _place(metadata, t, z):
            _add(pixels, "Plane", TheT=t, TheZ=z, TheC=c, **place)
    # A TIFF's description is ASCII; other characters become references.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + bytes(tostring(root, "us-ascii"))


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    return SubElement(parent, tag, {k: str(v) for k, v in attributes.items() if v is not None})


def _image_with_objective(root: Element, lens: ChannelOptics) -> Element:
    if not (lens.aperture or lens.magnification or lens.immersion_index):
        return _add(root, "Image", ID="Image:0")
    instrument = _add(root, "Instrument", ID="Instrument:0")
    notes = {"LensNA": lens.aperture, "NominalMagnification": lens.magnification}
    _add(instrument, "Objective", ID="Objective:0", **notes)
    image = _add(root, "Image", ID="Image:0")
    _add(image, "InstrumentRef", ID="Instrument:0")
    _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=lens.immersion_index)
    return image


def _with_units(unit: str | None, **amounts: float | None) -> dict[str, Any]:
    stated = {name: amount for name, amount in amounts.items() if amount is not None}
    return stated | {f"{name}Unit": SYMBOLS[unit] for name in stated} if unit else {}


def _length_unit(metadata: Metadata) -> str | None:
    return metadata.unit if metadata.unit in MICROMETRES else None


def _steps(metadata: Metadata) -> dict[str, Any]:
    y, x = metadata.pixel_size or (None, None)
    sizes = {"PhysicalSizeZ": metadata.plane_spacing, "PhysicalSizeY": y, "PhysicalSizeX": x}
    return _with_units(_length_unit(metadata), **sizes) | _with_units(
        metadata.time_unit, TimeIncrement=metadata.time_step
    )


def _place(metadata: Metadata, time: int, plane: int) -> dict[str, Any]:
    y, x = metadata.origin or (None, None)
    z, t = metadata.plane_origin, metadata.time_origin
    if z is not None:
        z += plane * (metadata.plane_spacing or 0)
    if t is not None:
        t += time * (metadata.time_step or 0)
    position = _with_units(_length_unit(metadata), PositionZ=z, PositionY=y, PositionX=x)
    return position | _with_units(metadata.time_unit, DeltaT=t)


def _channel_notes(metadata: Metadata, channel: int, channels: int) -> dict[str, Any]:
    notes: dict[str, Any] = {}
    if len(metadata.channel_names) == channels:
        # XML cannot hold control characters, even escaped.
        notes["Name"] = "".join(filter(str.isprintable, metadata.channel_names[channel]))
    if len(metadata.channel_colours) == channels:
        rgba = bytes.fromhex(metadata.channel_colours[channel] + "FF")
        notes["Color"] = int.from_bytes(rgba, signed=True)
    if len(metadata.optics) == channels:
        optics = metadata.optics[channel]
        notes["AcquisitionMode"] = _MODE_NAMES.get(optics.microscope or "")
        notes |= _with_units("micrometer", PinholeSize=optics.pinhole)
        notes |= _with_units(
            "nanometer",
            EmissionWavelength=positive(optics.emission),
            ExcitationWavelength=positive(optics.excitation),
        )
    return notes
