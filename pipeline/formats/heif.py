"""AVIF and HEIC, the two kinds of HEIF file that phones save."""

import io
import re
from typing import Any

import numpy as np

from ...stages.journal import warn
from ...stages.model import Array
from .base.cache import decoded_whole
from .base.exif import parse_exif
from .base.format import Format
from .base.libraries import library, quietly
from .base.metadata import Metadata
from .base.photo import with_code_points
from .base.raster import Location, Raster

_HIGH_DEPTH, _TWELVE_BITS, _MONOCHROME = 0x40, 0x20, 0x10


def open_avif(location: Location) -> Raster:
    """Pillow reads the metadata. imagecodecs decodes, because Pillow keeps only 8 bits."""
    from PIL.AvifImagePlugin import AvifImageFile

    content = location.path.read_bytes()
    with quietly():
        image = AvifImageFile(io.BytesIO(content))
    if image.n_frames > 1:
        warn(f"{location.name} is animated; only its first picture is used.")
    # Alpha is a second, monochrome picture of the same depth.
    boxes = content[: content.find(b"mdat") % (len(content) + 1)]
    flags = [found[0] for found in re.findall(rb"av1C\x81.(.)", boxes, re.DOTALL)]
    bits = 12 if flags[0] & _TWELVE_BITS else 10 if flags[0] & _HIGH_DEPTH else 8
    exif = parse_exif(image.info.get("exif"))
    metadata = Metadata(
        colour=not all(flag & _MONOCHROME for flag in flags),
        alpha="A" in image.mode,
        tone_curve=True,
        lossy=True,
        icc=image.info.get("icc_profile"),
        exif=exif.upright,
    )
    if stated := re.search(rb"colrnclx\0(.)\0(.)", boxes, re.DOTALL):
        metadata = with_code_points(metadata, ord(stated[1]), ord(stated[2]))
    kept = [0, 1, 2][: 3 if metadata.colour else 1] + [-1] * metadata.alpha

    def decode() -> Array:
        from imagecodecs import avif_decode

        samples = np.atleast_3d(avif_decode(location.path.read_bytes(), index=0))
        return _at_16_bits(samples[..., kept], bits)

    shape = image.height, image.width, len(kept)
    return decoded_whole(location.name, decode, shape, bits, metadata, exif.orientation)


def _open_heic_file(location: Location) -> Any:
    heif = library("pi_heif", location.name, "a HEIC file")
    return heif.open_heif(location.path.read_bytes(), convert_hdr_to_8bit=False, hdr_to_16bit=False)


def open_heic(location: Location) -> Raster:
    """libheif turns the picture upright itself, so the EXIF orientation is not applied."""
    file = _open_heic_file(location)
    if len(file) > 1:
        warn(f"{location.name} holds {len(file)} pictures; only the main one is used.")
    (columns, rows), info = file.size, file.info
    samples, bits = file.mode.partition(";")[0], info["bit_depth"]
    metadata = Metadata(
        colour=samples.startswith("RGB"),
        alpha=samples[-1] in "Aa",
        premultiplied=samples[-1] == "a",
        tone_curve=True,
        lossy=True,
        icc=info.get("icc_profile") or None,
        exif=parse_exif(info.get("exif")).upright,
    )
    if stated := info.get("nclx_profile"):
        metadata = with_code_points(
            metadata, stated["color_primaries"], stated["transfer_characteristics"]
        )

    def decode() -> Array:
        return _at_16_bits(np.atleast_3d(np.array(_open_heic_file(location)))[:, :columns], bits)

    return decoded_whole(location.name, decode, (rows, columns, len(samples)), bits, metadata)


def _at_16_bits(samples: Array, bits: int) -> Array:
    """Rescale samples of 10 or 12 bits to 16, so that white stays white."""
    if bits in (8, 16):
        return samples
    return np.asarray(np.linspace(0, 65535, 2**bits).round().astype(np.uint16)[samples])


FORMATS = (
    Format("AVIF", (".avif",), rb"....ftyp(....)*avi[fs]", open_avif, twinned=True),
    Format(
        "HEIC",
        (".heic", ".heif", ".hif"),
        rb"....ftyp(?!.*avi[fs])(he[iv][cxms]|m[is]f1)",
        open_heic,
        twinned=True,
    ),
)
