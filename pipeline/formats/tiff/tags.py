"""The metadata in a TIFF's tags, in its OME-XML and in its ImageJ description."""

import math
from fractions import Fraction
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from tifffile import COMPRESSION, RESUNIT, TiffFile, TiffPage

from ..base.exif import CAMERA_IFD, GPS_IFD, TEXT_TAGS, Exif, exif_of_tiff
from ..base.metadata import MICROMETRES, SYMBOLS, Metadata, Pair, positive_pair

_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42113)
_FINEST_PRINT_DPI = 600


def describe(tiff: TiffFile, page: TiffPage, series: int) -> Metadata:
    exif = Exif()
    if any(tag in page.tags for tag in (*TEXT_TAGS, CAMERA_IFD, GPS_IFD)):
        with Path(tiff.filehandle.path).open("rb") as stream:
            exif = exif_of_tiff(stream)
    places = [page.tags[code] for code in _GEOTIFF_TAGS if code in page.tags]
    developed = exif.camera and CAMERA_IFD in page.tags and page.bitspersample == 8
    metadata = Metadata(
        no_data=_no_data(page),
        icc=page.iccprofile,
        exif=exif.upright,
        tone_curve=developed,
        lossy=developed or page.compression == COMPRESSION.JPEG,
        geotiff=tuple((tag.code, int(tag.dtype), tag.value) for tag in places),
    )
    metadata = _with_resolution(metadata, page)
    if tiff.is_ome:
        return _with_ome(metadata, tiff.ome_metadata or "", series)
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
        pixels = ElementTree.fromstring(xml).findall(".//{*}Pixels")[series]
    except (ElementTree.ParseError, IndexError):
        return metadata
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    metadata = metadata.but(channel_names=names if all(names) else ())
    rows, columns, planes = (_micrometres(pixels, axis) for axis in "YXZ")
    return metadata.with_pixel_size(rows or columns, columns or rows, "micrometer", planes)


def _micrometres(pixels: ElementTree.Element, axis: str) -> float | None:
    value = pixels.get(f"PhysicalSize{axis}")
    unit = pixels.get(f"PhysicalSize{axis}Unit", SYMBOLS["micrometer"])
    size = Metadata().with_pixel_size(value, value, unit).pixel_size_in("micrometer")
    return size[0] if size else None


def _with_imagej(metadata: Metadata, tiff: TiffFile, page: TiffPage) -> Metadata:
    notes = tiff.imagej_metadata or {}
    labels, channels = notes.get("Labels", ()), notes.get("channels", 1)
    if channels > 1 and isinstance(labels, list):
        metadata = metadata.but(channel_names=tuple(map(str, labels[:channels])))
    if (dots := _resolution(page)) is None:
        return metadata
    return metadata.with_pixel_size(
        1 / dots[0], 1 / dots[1], notes.get("unit"), notes.get("spacing")
    )


def _with_own_notes(metadata: Metadata, tiff: TiffFile) -> Metadata:
    """What our writer puts into the description, because TIFF has no tag for it."""
    shaped = tiff.shaped_metadata if tiff.is_shaped else None
    notes = shaped[0].get("unsmear") if shaped else None
    if not isinstance(notes, dict):
        return metadata
    stated = Metadata.from_json(notes)
    return metadata.but(**{field: getattr(stated, field) for field in stated.model_fields_set})
