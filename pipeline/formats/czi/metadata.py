"""What a CZI's XML says of its pictures. It began as OME-XML, and shares many of its words."""

import re
from typing import Any
from xml.etree.ElementTree import Element

from ....stages.model import Array
from ..base.metadata import Metadata
from ..base.ome_xml import with_mode
from ..base.optics import ChannelOptics, exciting_line, usual_index
from ..base.units import converted, number, positive

_IMAGE = "Metadata/Information/Image"


def scene_name(root: Element, scene: int) -> str | None:
    found = root.find(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{scene}']")
    return None if found is None else found.get("Name")


def describe(root: Element, corner: list[int], shape: tuple[int, ...]) -> Metadata:
    """The metadata of the picture that starts at `corner` and has `shape`, along t, c, z, y, x."""
    image = next(root.iterfind(_IMAGE), Element(""))
    samples = shape[-1]
    metadata = Metadata(
        colour=samples > 1,
        alpha=samples == 4,
        lossy=image.findtext("OriginalCompressionMethod", "").startswith("Jp")
        and number(image.findtext("OriginalEncodingQuality")) != 100,
    )
    times, channels = (slice(corner[k], corner[k] + shape[k]) for k in (0, 1))
    if samples == 1:
        metadata = _with_channels(metadata, root, image, channels)
    # Distances are in metres, whatever unit ZEN shows them in.
    steps = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "YXZ")
    y, x, z = (converted(step, "m", "µm") for step in steps)
    metadata = metadata.with_pixel_size(y, x, "micrometer", z if shape[2] > 1 else None)
    offsets = image.findtext("Dimensions/T/Positions/List/Offsets", "").split()[times]
    if len(offsets) == shape[0]:
        return metadata.with_times(offsets, "second")
    return metadata.with_time(image.findtext("Dimensions/T/Positions/Interval/Increment"), "second")


def with_stage(metadata: Metadata, block: Element, start: Array) -> Metadata:
    """Add the origin, from the XML of a block that lies at `start` in the picture."""
    tags = "FocusPosition", "StageYPosition", "StageXPosition"
    places = (number(block.findtext(f"Tags/{tag}")) for tag in tags)
    steps = metadata.plane_spacing, *(metadata.pixel_size or (0, 0))
    return metadata.with_origin(
        *(
            None if place is None or step is None else place - step * index
            for place, step, index in zip(places, steps, start[2:], strict=True)
        )
    )


def _with_channels(metadata: Metadata, root: Element, image: Element, part: slice) -> Metadata:
    channels = image.findall("Dimensions/Channels/Channel")[part]
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")[part]
    colours = (channel.findtext("Color", "").upper() for channel in shown or channels)
    lens = _lens(root, image)
    return metadata.with_channels(
        (channel.get("Name") for channel in channels),
        (text[-6:] if re.fullmatch("#[0-9A-F]{6,8}", text) else None for text in colours),
        (_optics(channel, lens) for channel in channels),
    )


def _lens(root: Element, image: Element) -> dict[str, Any]:
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    for wanted in image.iterfind("ObjectiveSettings/ObjectiveRef"):
        lenses = [lens for lens in lenses if lens.get("Id") == wanted.get("Id")]
    lens = lenses[0] if len(lenses) == 1 else Element("")
    return {
        "aperture": positive(lens.findtext("LensNA")),
        "immersion_index": positive(image.findtext("ObjectiveSettings/RefractiveIndex"))
        or positive(lens.findtext("ImmersionRefractiveIndex"))
        or usual_index(lens.findtext("Immersion")),
        "magnification": positive(lens.findtext("NominalMagnification")),
    }


def _optics(channel: Element, lens: dict[str, Any]) -> ChannelOptics:
    """Wavelengths are in nanometres. PinholeSize is physical; PinholeSizeAiry is in Airy units.

    The two stated wavelengths are the dye's peaks, so the detector's band and the lasers go first.
    """
    emission, excitation = (
        positive(channel.findtext(f"{kind}Wavelength")) for kind in ("Emission", "Excitation")
    )
    ranges = channel.findtext("DetectionWavelength/Ranges", "")
    if found := re.fullmatch(r"(\d+\.?\d*)-(\d+\.?\d*)", ranges):
        low, high = map(float, found.groups())
        if not (emission and low <= emission <= high):
            emission = (low + high) / 2
        lines = channel.iterfind("LightSourcesSettings/LightSourceSettings/Wavelength")
        laser = exciting_line((positive(line.text) for line in lines), (low, high))
        excitation = laser or excitation
    optics = ChannelOptics(
        emission=emission,
        excitation=excitation or positive(channel.findtext("IlluminationWavelength/SinglePeak")),
        pinhole=positive(channel.findtext("PinholeSize")),
        **lens,
    )
    optics = with_mode(optics, channel.findtext)
    return optics.but(airy_units=positive(channel.findtext("PinholeSizeAiry")) or optics.airy_units)
