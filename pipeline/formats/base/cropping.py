"""The metadata of a part of a picture, which must stay where it was in the whole."""

import io
import re
from typing import Any

import numpy as np

from .libraries import library, quietly
from .metadata import Metadata

_SCALE, _TIE_POINTS, _MATRIX, _RPC = 33550, 33922, 34264, 50844


def cropped(metadata: Metadata, rows: slice, columns: slice) -> Metadata:
    """A picture that states no pixel size gets its origin in pixels."""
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
    (y, x), (high, wide) = metadata.origin or (0, 0), metadata.pixel_size
    metadata = metadata.but(origin=(y + top * high, x + left * wide))
    return _on_the_sky(_on_the_map(metadata, top, left), top, left)


def _on_the_map(metadata: Metadata, top: int, left: int) -> Metadata:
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


def _on_the_sky(metadata: Metadata, top: int, left: int) -> Metadata:
    if metadata.fits_header is None:
        return metadata
    fits, shifts = library("astropy.io.fits", "The input", "a FITS file"), {"1": left, "2": top}
    with quietly():
        header = fits.Header.fromstring(metadata.fits_header)
        for axis in shifts:
            if f"CTYPE{axis}" in header:
                header.setdefault(f"CRPIX{axis}", 0.0)
        _shift(header, r"(?:CRPIX|LTV)([12])[A-Z]?", shifts)
        _shift(header, r"CNPIX([12])", {"1": -left, "2": -top})  # A photographic plate's corner.
        tables = metadata.fits_tables and _moved_tables(fits, metadata.fits_tables, shifts)
        return metadata.but(fits_header=header.tostring(padding=False), fits_tables=tables)


def _shift(header: Any, pattern: str, shifts: dict[str, int]) -> None:
    for key in list(header):
        if (axis := re.fullmatch(pattern, key)) and isinstance(header[key], int | float):
            header[key] -= shifts[axis[1]]


def _moved_tables(fits: Any, stored: bytes, shifts: dict[str, int]) -> bytes:
    """In a table of distortion, CRVAL is the picture's pixel at the table's reference."""
    first, moved = fits.PrimaryHDU().header.tostring().encode(), io.BytesIO()
    with fits.open(io.BytesIO(first + stored)) as parts:
        for table in (part.header for part in parts[1:] if part.is_image):
            own = {"1": shifts[str(table["AXISCORR"])]} if "AXISCORR" in table else shifts
            for axis, shift in own.items():
                table[f"CRVAL{axis}"] = table.get(f"CRVAL{axis}", 0.0) - shift
        parts.writeto(moved, output_verify="ignore")
    return moved.getvalue()[len(first) :]
