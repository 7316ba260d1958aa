"""OME-XML, the description of an OME-TIFF or of a Zarr store that bioformats2raw wrote."""

from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

from .metadata import Metadata
from .optics import ChannelOptics, Microscope, usual_index
from .units import converted, number, positive, unit_named

# The schema's values of AcquisitionMode, and those of earlier schemas. Spectral and lifetime
# imaging say nothing of the optics; every mode that is not listed has no model.
_MODES: dict[str | None, Microscope | None] = {
    "LaserScanningConfocalMicroscopy": "confocal",
    "LaserScanningMicroscopy": "confocal",
    "LaserScanningConfocal": "confocal",
    "WideField": "widefield",
    "SpectralImaging": None,
    "FluorescenceLifetime": None,
    None: None,
}
_TRANSMITTED = {"Transmitted", "Oblique", "BrightField", "Brightfield", "Darkfield", "Phase", "DIC"}
_TRANSMITTED |= {"HoffmanModulation", "ObliqueIllumination", "PolarizedLight"}
_NOTHING = Element("")


def with_ome_xml(metadata: Metadata, xml: str | bytes, index: int) -> Metadata:
    """Add what a document says of one of its images, if it can be parsed. Lengths become µm."""
    try:
        root = fromstring(xml)
        image = root.findall("{*}Image")[index]
    except (ParseError, IndexError):
        return metadata
    pixels = _child(image, "Pixels")
    channels = pixels.findall("{*}Channel")
    lens = _lens(root, image)
    metadata = metadata.with_channels(
        (channel.get("Name") for channel in channels),
        (_colour(channel.get("Color")) for channel in channels),
        (_optics(root, channel, lens) for channel in channels or [_NOTHING] * _size(pixels, "C")),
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
    """An attribute converted from the unit in `{name}Unit`, or from `default` if it has none."""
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
    # By the schema, RefractiveIndex and Medium are the immersion's, never the specimen's.
    index = positive(settings.get("RefractiveIndex"))
    index = index or usual_index(objective.get("Immersion")) or usual_index(settings.get("Medium"))
    powers = (number(objective.get(f"{kind}Magnification")) for kind in ("Calibrated", "Nominal"))
    return {
        "aperture": number(objective.get("LensNA")),
        "immersion_index": index,
        "magnification": next(filter(None, powers), None),
    }


def with_mode(optics: ChannelOptics, stated: Callable[[str], str | None]) -> ChannelOptics:
    """Add the kind of microscope. `stated` gives a channel's setting by its name in OME-XML."""
    mode, illumination = stated("AcquisitionMode") or None, stated("IlluminationType")
    if _TRANSMITTED & {mode, illumination, stated("ContrastMethod")}:
        return optics.as_transmitted()
    if illumination == "NonLinear":
        return optics.but(microscope="other")
    if mode == "SpinningDiskConfocal":
        return optics.as_spinning_disc()
    return optics.but(microscope=_MODES.get(mode, "other"))


def _optics(root: Element, channel: Element, lens: dict[str, Any]) -> ChannelOptics:
    """PinholeSize is whatever the instrument's file had, so it is not turned into Airy units.

    Bio-Formats copies Leica's and Zeiss's physical diameters, which lie behind scan heads that
    magnify 3 times and by a factor that depends on the model.
    """
    excitation = _amount(channel, "ExcitationWavelength", "nm")
    if excitation is None:
        excitation = _amount(_child(channel, "LightSourceSettings"), "Wavelength", "nm")
    optics = ChannelOptics(
        emission=_amount(channel, "EmissionWavelength", "nm") or _filter_centre(root, channel),
        excitation=excitation,
        pinhole=positive(_amount(channel, "PinholeSize", "µm")),
        **lens,
    )
    return with_mode(optics, channel.get)


def _filter_centre(root: Element, channel: Element) -> float | None:
    """The middle of a channel's emission filter, which is all that Leica's exports state."""
    by_id = {element.get("ID"): element for element in root.iterfind("{*}Instrument/*[@ID]")}
    filter_set = by_id.get(_child(channel, "FilterSetRef").get("ID"), _NOTHING)
    for holder in (_child(channel, "LightPath"), filter_set):
        for reference in holder.iterfind("{*}EmissionFilterRef"):
            band = _child(by_id.get(reference.get("ID"), _NOTHING), "TransmittanceRange")
            low, high = (_amount(band, edge, "nm") for edge in ("CutIn", "CutOut"))
            if low and high:
                return (low + high) / 2
    return None


def _with_time(metadata: Metadata, pixels: Element, starts: list[Element]) -> Metadata:
    """Add the time step: TimeIncrement, or else the mean step of the planes' DeltaT."""
    step = positive(pixels.get("TimeIncrement"))
    stated = pixels.get("TimeIncrementUnit") if step or not starts else starts[0].get("DeltaTUnit")
    unit = unit_named(stated or "s") or "second"
    times = [time for plane in starts if (time := _amount(plane, "DeltaT", "s", unit)) is not None]
    if len(times) == _size(pixels, "T") > 1:
        metadata = metadata.with_times(times, unit)
    return metadata.with_time(step or metadata.time_step, unit, times[0] if times else None)
