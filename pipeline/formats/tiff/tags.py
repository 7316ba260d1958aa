"""The metadata in a TIFF's tags, and in the descriptions of OME, ImageJ and slide scanners."""

import math
from fractions import Fraction

import numpy as np
from tifffile import COMPRESSION, RESUNIT, TiffFile, TiffPage

from ..base.exif import CAMERA_IFD, GPS_IFD, TEXT_TAGS, Exif, exif_of_tiff
from ..base.metadata import Metadata, Pair, positive_pair
from ..base.ome_xml import with_ome_xml
from ..base.optics import ChannelOptics
from ..base.raster import Location
from ..base.units import MICROMETRES, converted, number, positive
from .sets import file_of

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42113, 50844)
_LENS, _CENTRE_X, _CENTRE_Y, _FOCUS = 65421, 65422, 65423, 65424  # Hamamatsu's tags
_FINEST_PRINT_DPI = 600
_LOSSY = COMPRESSION.JPEG, COMPRESSION.APERIO_JP2000_YCBC, COMPRESSION.APERIO_JP2000_RGB


def describe(tiff: TiffFile, series: int, location: Location) -> Metadata:
    page = tiff.series[series].keyframe
    exif = Exif()
    if any(tag in page.tags for tag in (*TEXT_TAGS, CAMERA_IFD, GPS_IFD)):
        with file_of(page.parent, location).open("rb") as stream:
            exif = exif_of_tiff(stream)
    geotiff = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
    from_camera = exif.camera and CAMERA_IFD in page.tags and page.bitspersample == 8
    metadata = Metadata(
        no_data=_no_data(page),
        icc=page.iccprofile,
        exif=exif.upright,
        tone_curve=from_camera,
        lossy=from_camera or page.compression in _LOSSY,
        geotiff=tuple((tag.code, int(tag.dtype), tag.value) for tag in geotiff),
    )
    metadata = _with_resolution(metadata, page)
    if tiff.is_ome:
        return with_ome_xml(metadata, tiff.ome_metadata or "", series)
    if tiff.is_svs:
        return _with_aperio(metadata, page)
    if tiff.is_ndpi:
        return _with_hamamatsu(metadata, [one.aspage() for one in tiff.series[series] if one])
    if tiff.is_imagej:
        return _with_imagej(metadata, tiff, page)
    return _with_own_json(metadata, tiff)


def _no_data(page: TiffPage) -> float | None:
    """GDAL's no-data value, if the samples can hold it. tifffile gives 0 for one they cannot."""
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


def _with_imagej(metadata: Metadata, tiff: TiffFile, page: TiffPage) -> Metadata:
    fields = tiff.imagej_metadata or {}
    labels, channels = fields.get("Labels", ()), fields.get("channels", 1)
    tables = np.reshape(fields.get("LUTs", ()), (-1, 3, 256)).astype(np.uint8)
    metadata = metadata.with_channels(
        map(str, labels[:channels]) if channels > 1 and isinstance(labels, list) else (),
        (table[:, -1].tobytes().hex().upper() for table in tables),
    ).with_time(fields.get("finterval"), fields.get("tunit", "sec"))
    if (dots := _resolution(page)) is None:
        return metadata
    unit = fields.get("unit")
    spacing = abs(number(fields.get("spacing")) or 0) or None  # It is negative if z runs backwards.
    stated = {"z": spacing, "y": 1 / dots[0], "x": 1 / dots[1]}
    z, y, x = (converted(n, fields.get(f"{a}unit", unit), unit) for a, n in stated.items())
    # ImageJ's origins are the indices at which the coordinates are zero.
    zeros = (number(fields.get(f"{axis}origin")) for axis in "zyx")
    origin = (
        -zero * step if zero and step else None for zero, step in zip(zeros, (z, y, x), strict=True)
    )
    return metadata.with_pixel_size(y, x, unit, z).with_origin(*origin)


def _with_own_json(metadata: Metadata, tiff: TiffFile) -> Metadata:
    """Add what unsmear wrote into the description as JSON, because TIFF has no tags for it."""
    shaped = tiff.shaped_metadata if tiff.is_shaped else None
    fields = shaped[0].get("unsmear") if shaped else None
    if not isinstance(fields, dict):
        return metadata
    stated = Metadata.from_json(fields)
    return metadata.but(**{field: getattr(stated, field) for field in stated.model_fields_set})


def _with_aperio(metadata: Metadata, page: TiffPage) -> Metadata:
    """Aperio's description is `header|key = value|...`, with positions in millimetres."""
    pairs = (item.partition("=") for item in page.description.split("|")[1:])
    fields = {key.strip(): value.strip().replace(",", ".") for key, _, value in pairs}
    metadata = metadata.with_pixel_size(fields.get("MPP"), fields.get("MPP"), "micrometer")
    top, left = (converted(fields.get(side), "mm", "µm") for side in ("Top", "Left"))
    return _with_lens(metadata.with_origin(None, top, left), page, fields.get("AppMag"))


def _with_hamamatsu(metadata: Metadata, pages: list[TiffPage]) -> Metadata:
    """Hamamatsu's tags give the picture's centre and each plane's focus, in nanometres."""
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
