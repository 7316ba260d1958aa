"""HEIC, as phones save it. libheif turns the picture upright, whatever its EXIF says."""

from typing import Any

import numpy as np

from ...stages.journal import warn
from ...stages.model import Array
from .base.curves import with_code_points
from .base.exif import parse_exif
from .base.extras import library
from .base.format import Format
from .base.metadata import Metadata
from .base.raster import Location, Raster
from .base.whole import at_16_bits, decoded_whole


def _opened(location: Location) -> Any:
    heif = library("pi_heif", location.name, "a HEIC file")
    return heif.open_heif(location.path.read_bytes(), convert_hdr_to_8bit=False, hdr_to_16bit=False)


def open_heic(location: Location) -> Raster:
    file = _opened(location)
    if len(file) > 1:
        warn(f"{location.name} holds {len(file)} pictures; only the main one is used.")
    (columns, rows), notes = file.size, file.info
    samples, bits = file.mode.partition(";")[0], notes["bit_depth"]
    metadata = Metadata(
        colour=samples.startswith("RGB"),
        alpha=samples[-1] in "Aa",
        premultiplied=samples[-1] == "a",
        tone_curve=True,
        lossy=True,
        icc=notes.get("icc_profile") or None,
        exif=parse_exif(notes.get("exif")).upright,
    )
    if stated := notes.get("nclx_profile"):
        metadata = with_code_points(
            metadata, stated["color_primaries"], stated["transfer_characteristics"]
        )

    def decode() -> Array:
        return at_16_bits(np.atleast_3d(np.array(_opened(location)))[:, :columns], bits)

    return decoded_whole(location.name, decode, (rows, columns, len(samples)), bits, metadata)


FORMATS = (
    Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(?!.*avi[fs])(he[iv][cxms]|m[is]f1)",
        open_heic,
        twinned=True,
    ),
)
