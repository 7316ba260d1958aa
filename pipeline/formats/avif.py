"""AVIF. Pillow reads its notes, and imagecodecs its samples, of which Pillow keeps only 8 bits."""

import io
import re

import numpy as np

from ...stages.journal import warn
from ...stages.model import Array
from .base.curves import with_code_points
from .base.exif import parse_exif
from .base.format import Format
from .base.metadata import Metadata
from .base.quiet import quietly
from .base.raster import Location, Raster
from .base.whole import at_16_bits, decoded_whole

_HIGH_DEPTH, _TWELVE_BITS, _MONOCHROME = 0x40, 0x20, 0x10


def open_avif(location: Location) -> Raster:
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
        return at_16_bits(samples[..., kept], bits)

    shape = image.height, image.width, len(kept)
    return decoded_whole(location.name, decode, shape, bits, metadata, exif.orientation)


FORMATS = (Format("AVIF", (".avif",), rb"....ftyp(....)*avi[fs]", open_avif, twinned=True),)
