"""The metadata in a TIFF's tags, in its OME-XML and in its ImageJ description."""

import math
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
from tifffile import COMPRESSION, RESUNIT, TiffFile, TiffPage

from ..base.exif import CAMERA_IFD, GPS_IFD, TEXT_TAGS, Exif, exif_of_tiff
from ..base.metadata import Metadata, Pair, positive_pair
from ..base.ome_xml import with_image
from ..base.optics import ChannelOptics
from ..base.raster import Location
from ..base.units import MICROMETRES, converted, number, positive
from .sets import file_of

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42113, 50844)
_FINEST_PRINT_DPI = 600
_LOSSY = COMPRESSION.JPEG, COMPRESSION.APERIO_JP2000_YCBC, COMPRESSION.APERIO_JP2000_RGB


def describe(tiff: TiffFile, series: int, location: Location) -> Metadata:
    page = tiff.series[series].keyframe
    exif = Exif()
    if any(tag in page.tags for tag in (*TEXT_TAGS, CAMERA_IFD, GPS_IFD)):
        with file_of(page.parent, location).open("rb") as stream:
            exif = exif_of_tiff(stream)
    places = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
    developed = exif.camera and CAMERA_IFD in page.tags and page.bitspersample == 8
    metadata = Metadata(
        no_data=_no_data(page),
        icc=page.iccprofile,
        exif=exif.upright,
        tone_curve=developed,
        lossy=developed or page.compression in _LOSSY,
        geotiff=tuple((tag.code, int(tag.dtype), tag.value) for tag in places),
    )
    metadata = _with_resolution(metadata, page)
    if tiff.is_ome:
        return _with_ome(metadata, tiff.ome_metadata or "", series)
    if tiff.is_svs:
        return with_aperio(metadata, page)
    if tiff.is_ndpi:
        return with_hamamatsu(metadata, [one.aspage() for one in tiff.series[series] if one])
    if tiff.is_imagej:
        return _with_imagej(metadata, tiff, page)
    return _with_own_notes(metadata, tiff)


def _no_data(page: TiffPage) -> float | None:
    """tifffile gives 0 for a mark that the samples cannot hold, which then marks nothing."""
    try:
        mark = float(page.tags["GDAL_NODATA"].value.replace(",", "."))
    except (KeyError, AttributeError, ValueError):
        return None
    held = np.array(page.nodata).astype(page.dtype).item()
    return held if math.isclose(mark, held, rel_tol=1e-6) and math.isfinite(mark) else None


def _resolution(page: TiffPage) -> Pair | None:
    try:
        down, across = (Fraction(*page.tags[f"{axis}Resolution"].value) for axis in "YX")
    except (KeyError, TypeError, ZeroDivisionError):
        return None
    return positive_pair(down, across)


def _with_resolution(metadata: Metadata, page: TiffPage) -> Metadata:
    units = {
        RESUNIT.INCH: "inch",
        RESUNIT.CENTIMETER: "centimeter",
        RESUNIT.MILLIMETER: "millimeter",
        RESUNIT.MICROMETER: "micrometer",
    }
    dots, unit = _resolution(page), units.get(page.tags.valueof("ResolutionUnit", RESUNIT.INCH))
    if dots is None or unit is None:
        return metadata
    rows, columns = (MICROMETRES[unit] / count for count in dots)
    dpi = MICROMETRES["inch"] / rows, MICROMETRES["inch"] / columns
    # Programs write 72 or 300 dpi whatever the scene; only finer values are measurements.
    if min(dpi) <= _FINEST_PRINT_DPI + 1:
        return metadata.but(dpi=dpi)
    return metadata.with_pixel_size(rows, columns, "micrometer")


def _with_ome(metadata: Metadata, xml: str, series: int) -> Metadata:
    try:
        root = ElementTree.fromstring(xml)
        image = root.findall("{*}Image")[series]
    except (ElementTree.ParseError, IndexError):
        return metadata
    return with_image(metadata, root, image)


def _with_imagej(metadata: Metadata, tiff: TiffFile, page: TiffPage) -> Metadata:
    notes = tiff.imagej_metadata or {}
    labels, channels = notes.get("Labels", ()), notes.get("channels", 1)
    tables = np.reshape(notes.get("LUTs", ()), (-1, 3, 256)).astype(np.uint8)
    metadata = metadata.with_channels(
        map(str, labels[:channels]) if channels > 1 and isinstance(labels, list) else (),
        (table[:, -1].tobytes().hex().upper() for table in tables),
    ).with_time(notes.get("finterval"), notes.get("tunit", "sec"))
    if (dots := _resolution(page)) is None:
        return metadata
    unit = notes.get("unit")
    stated = {"z": notes.get("spacing"), "y": 1 / dots[0], "x": 1 / dots[1]}
    z, y, x = (converted(n, notes.get(f"{a}unit", unit), unit) for a, n in stated.items())
    # Its origins are the indices at which the coordinates are zero.
    zeros = (number(notes.get(f"{axis}origin")) for axis in "zyx")
    origin = (
        -zero * step if zero and step else None for zero, step in zip(zeros, (z, y, x), strict=True)
    )
    return metadata.with_pixel_size(y, x, unit, z).with_origin(*origin)


def _with_own_notes(metadata: Metadata, tiff: TiffFile) -> Metadata:
    """What our writer puts into the description, because TIFF has no tag for it."""
    shaped = tiff.shaped_metadata if tiff.is_shaped else None
    notes = shaped[0].get("unsmear") if shaped else None
    if not isinstance(notes, dict):
        return metadata
    stated = Metadata.from_json(notes)
    return metadata.but(**{field: getattr(stated, field) for field in stated.model_fields_set})


_LENS, _CENTRE_X, _CENTRE_Y, _FOCUS = 65421, 65422, 65423, 65424


def with_aperio(metadata: Metadata, page: TiffPage) -> Metadata:
    """Its description is `header|key = value|...`, with positions in millimetres."""
    pairs = (item.partition("=") for item in page.description.split("|")[1:])
    notes = {key.strip(): value.strip().replace(",", ".") for key, _, value in pairs}
    metadata = metadata.with_pixel_size(notes.get("MPP"), notes.get("MPP"), "micrometer")
    top, left = (converted(notes.get(side), "mm", "µm") for side in ("Top", "Left"))
    return _with_lens(metadata.with_origin(None, top, left), page, notes.get("AppMag"))


def with_hamamatsu(metadata: Metadata, pages: list[TiffPage]) -> Metadata:
    """Its tags give the picture's centre and each plane's focus, in nanometres."""
    page = pages[0]
    y, x, z = (converted(page.tags.valueof(k), "nm", "µm") for k in (_CENTRE_Y, _CENTRE_X, _FOCUS))
    if metadata.pixel_size and y is not None and x is not None:
        y -= metadata.pixel_size[0] * (page.imagelength - 1) / 2
        x -= metadata.pixel_size[1] * (page.imagewidth - 1) / 2
        metadata = metadata.with_origin(z if len(pages) > 1 else None, y, x)
    last = converted(pages[-1].tags.valueof(_FOCUS), "nm", "µm")
    if len(pages) > 1 and z is not None and last is not None:
        metadata = metadata.but(plane_spacing=positive(abs(last - z) / (len(pages) - 1)))
    return _with_lens(metadata, page, page.tags.valueof(_LENS))


def _with_lens(metadata: Metadata, page: TiffPage, magnification: object) -> Metadata:
    if not (power := number(magnification)) or power < 0:
        return metadata
    lens = ChannelOptics(magnification=power, microscope="other")
    return metadata.but(optics=(lens,) * page.samplesperpixel)
