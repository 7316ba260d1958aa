"""The OME-XML that describes a result."""

import itertools
from collections.abc import Mapping
from typing import Any
from uuid import uuid4
from xml.etree.ElementTree import Element, SubElement, tostring

from ....stages.model import Source
from ..base.metadata import Metadata
from ..base.optics import ChannelOptics
from ..base.units import MICROMETRES, SYMBOLS, positive

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODE_NAMES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "other": "Other",
}
# OME has no such types; each becomes the nearest that holds its values.
WIDER = {"float16": "float32", "int64": "float64", "uint64": "float64"}


def document(pictures: Mapping[int, tuple[str, Source, Metadata]], paged: bool = True) -> bytes:
    """The OME-XML of numbered pictures. If `paged`, they are TIFF pages in the order t, z, c."""
    root, pages = Element("OME", xmlns=_SCHEMA, UUID=uuid4().urn, Creator="unsmear"), 0
    for number, (name, source, metadata) in pictures.items():
        image = _add(root, "Image", ID=f"Image:{number}", Name=_printable(name) or None)
        _add_objective(root, image, number, metadata.optics[0] if metadata.optics else None)
        pages += _add_pixels(image, number, pages if paged else None, source, metadata)
    root[:] = sorted(root, key=lambda element: element.tag == "Image")  # Instruments come first.
    # A TIFF's description is ASCII; other characters become references.
    return b'<?xml version="1.0" encoding="UTF-8"?>' + bytes(tostring(root, "us-ascii"))


def _add_pixels(
    image: Element, number: int, first_page: int | None, source: Source, metadata: Metadata
) -> int:
    """Add an image's Pixels element, and return the number of its pages."""
    sizes, dtype = source.sizes, source.dtype
    samples = 1 if first_page is None else metadata.interleaved(sizes["c"])
    kind = WIDER.get(dtype.name, dtype.name)
    pixels = _add(
        image,
        "Pixels",
        ID=f"Pixels:{number}",
        DimensionOrder="XYCZT",
        Type={"float32": "float", "float64": "double"}.get(kind, kind),
        Interleaved="true" if samples > 1 else None,
        **{f"Size{axis.upper()}": size for axis, size in sizes.items()},
        **_steps(metadata),
    )
    channels = sizes["c"] // samples
    pages = sizes["t"] * sizes["z"] * channels
    for channel in range(channels):
        attributes = _channel_attributes(metadata, channel, channels)
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{channel}",
            SamplesPerPixel=samples,
            **attributes,
        )
    if first_page is None:
        _add(pixels, "MetadataOnly")
    else:
        _add(pixels, "TiffData", IFD=first_page, PlaneCount=pages)
    moments = metadata.moments()
    for t, z, c in itertools.product(*map(range, (sizes["t"], sizes["z"], channels))):
        if place := _plane_position(metadata, moments[t] if moments else None, z):
            _add(pixels, "Plane", TheT=t, TheZ=z, TheC=c, **place)
    return pages


def _printable(text: str) -> str:
    """Drop control characters, which XML cannot hold even escaped."""
    return "".join(filter(str.isprintable, text))


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    return SubElement(parent, tag, {k: str(v) for k, v in attributes.items() if v is not None})


def _add_objective(root: Element, image: Element, number: int, lens: ChannelOptics | None) -> None:
    if not (lens and (lens.aperture or lens.magnification or lens.immersion_index)):
        return
    instrument, objective = f"Instrument:{number}", f"Objective:{number}"
    attributes = {"LensNA": lens.aperture, "NominalMagnification": lens.magnification}
    _add(_add(root, "Instrument", ID=instrument), "Objective", ID=objective, **attributes)
    _add(image, "InstrumentRef", ID=instrument)
    _add(image, "ObjectiveSettings", ID=objective, RefractiveIndex=lens.immersion_index)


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


def _plane_position(metadata: Metadata, time: float | None, plane: int) -> dict[str, Any]:
    y, x = metadata.origin or (None, None)
    z = metadata.plane_origin
    if z is not None:
        z += plane * (metadata.plane_spacing or 0)
    position = _with_units(_length_unit(metadata), PositionZ=z, PositionY=y, PositionX=x)
    return position | _with_units(metadata.time_unit, DeltaT=time)


def _channel_attributes(metadata: Metadata, channel: int, channels: int) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    if len(metadata.channel_names) == channels:
        attributes["Name"] = _printable(metadata.channel_names[channel])
    if len(metadata.channel_colours) == channels:
        rgba = bytes.fromhex(metadata.channel_colours[channel] + "FF")
        attributes["Color"] = int.from_bytes(rgba, signed=True)
    if len(metadata.optics) == channels:
        optics = metadata.optics[channel]
        attributes["AcquisitionMode"] = _MODE_NAMES.get(optics.microscope or "")
        if optics.airy_units and optics == optics.as_spinning_disc():
            attributes["AcquisitionMode"] = "SpinningDiskConfocal"
        attributes["IlluminationType"] = "Transmitted" if optics.transmitted else None
        attributes |= _with_units("micrometer", PinholeSize=optics.pinhole)
        attributes |= _with_units(
            "nanometer",
            EmissionWavelength=positive(optics.emission),
            ExcitationWavelength=positive(optics.excitation),
        )
    return attributes
