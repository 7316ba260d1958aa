"""Shifts a picture's origin, GeoTIFF tags and FITS coordinates, so that a crop keeps its place."""

import io
import re
from typing import Any

import numpy as np

from .libraries import library, quietly
from .metadata import Metadata

_SCALE, _TIE_POINTS, _MATRIX, _RPC = 33550, 33922, 34264, 50844


def cropped(metadata: Metadata, rows: slice, columns: slice) -> Metadata:
    """The metadata of a crop. Without a stated pixel size, its origin is counted in pixels."""
    parts, top, left = {"y": rows, "x": columns}, rows.start, columns.start
    labels = (
        own.cut(parts[own.axis]) if own.axis in parts else own for own in metadata.coordinates
    )
    metadata = metadata.but(coordinates=tuple(labels))
    if not (top or left):
        return metadata
    if metadata.pixel_size is None:
        metadata = metadata.but(pixel_size=(1.0, 1.0), origin=None, unit=None)
    assert metadata.pixel_size
    (y, x), (height, width) = metadata.origin or (0, 0), metadata.pixel_size
    metadata = metadata.but(origin=(y + top * height, x + left * width))
    return _shift_wcs(_shift_geotiff(metadata, top, left), top, left)


def _shift_geotiff(metadata: Metadata, top: int, left: int) -> Metadata:
    tags = {code: np.array(v) for code, _, v in metadata.geotiff if not isinstance(v, str)}
    if _TIE_POINTS in tags and _SCALE in tags:
        tags[_TIE_POINTS].reshape(-1, 6)[:, 3:5] += tags[_SCALE][:2] * (left, -top)
    elif _TIE_POINTS in tags:
        tags[_TIE_POINTS].reshape(-1, 6)[:, :2] -= left, top
    if _MATRIX in tags:
        matrix = tags[_MATRIX].reshape(4, 4)
        matrix[:, 3] = matrix @ (left, top, 0, 1)
    if _RPC in tags:
        tags[_RPC][2:4] -= top, left
    return metadata.but(
        geotiff=tuple(
            (code, kind, tuple(tags[code].tolist()) if code in tags else value)
            for code, kind, value in metadata.geotiff
        )
    )


def _shift_wcs(metadata: Metadata, top: int, left: int) -> Metadata:
    if metadata.fits_header is None:
        return metadata
    fits, shifts = library("astropy.io.fits", "The input", "a FITS file"), {"1": left, "2": top}
    with quietly():
        header = fits.Header.fromstring(metadata.fits_header)
        for axis in shifts:
            if f"CTYPE{axis}" in header:
                header.setdefault(f"CRPIX{axis}", 0.0)
        _shift_cards(header, r"(?:CRPIX|LTV)([12])[A-Z]?", shifts)
        _shift_cards(
            header, r"CNPIX([12])", {"1": -left, "2": -top}
        )  # A photographic plate's corner.
        tables = metadata.fits_tables and _shift_tables(fits, metadata.fits_tables, shifts)
        return metadata.but(fits_header=header.tostring(padding=False), fits_tables=tables)


def _shift_cards(header: Any, pattern: str, shifts: dict[str, int]) -> None:
    for key in list(header):
        if (axis := re.fullmatch(pattern, key)) and isinstance(header[key], int | float):
            header[key] -= shifts[axis[1]]


def _shift_tables(fits: Any, stored: bytes, shifts: dict[str, int]) -> bytes:
    """Shift the distortion tables, in which CRVAL is the picture's pixel at the reference point."""
    first, moved = fits.PrimaryHDU().header.tostring().encode(), io.BytesIO()
    with fits.open(io.BytesIO(first + stored)) as hdus:
        for table in (hdu.header for hdu in hdus[1:] if hdu.is_image):
            own = {"1": shifts[str(table["AXISCORR"])]} if "AXISCORR" in table else shifts
            for axis, shift in own.items():
                table[f"CRVAL{axis}"] = table.get(f"CRVAL{axis}", 0.0) - shift
        hdus.writeto(moved, output_verify="ignore")
    return moved.getvalue()[len(first) :]
