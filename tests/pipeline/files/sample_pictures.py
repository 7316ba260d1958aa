"""Small pictures and files for the tests of readers and writers."""

import struct
import zlib

import numpy as np
from PIL import Image, ImageCms
from PIL.TiffImagePlugin import IFDRational
from unsmear.pipeline.inputs.frames import open_frames

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def speckle(shape, dtype="u1", seed=0):
    rng = np.random.default_rng(seed)
    if np.dtype(dtype).kind == "f":
        return rng.normal(size=shape).astype(dtype)
    limits = np.iinfo(dtype)
    return rng.integers(limits.min, limits.max, shape, dtype, endpoint=True)


def channels_first(pixels):
    return np.moveaxis(np.atleast_3d(pixels), 2, 0)


def all_of(source):
    return source.planes_as_channels().read()


def frames_of(*items, axes=None):
    """Every frame, as (frame, c, y, x)."""
    return np.stack([all_of(source) for source in open_frames(items, axes).sources])


def with_alpha(stack):
    return np.concatenate([all_of(part) for part in (stack.sources[0], stack.alpha) if part])


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({271: "Acme", 272: "Box 1", 274: orientation})
    exif[34665] = {33434: IFDRational(1, 8), 36867: "2020:01:02 03:04:05"}
    exif[34853] = {1: "N", 2: (IFDRational(50), IFDRational(5), IFDRational(0))}
    return exif


def png_file(columns, rows, depth, colour_type, lines, *extra):
    """A PNG put together by hand from unfiltered lines of bytes."""
    header = struct.pack(">IIBB3x", columns, rows, depth, colour_type)
    pixels = zlib.compress(b"".join(b"\0" + line for line in lines))
    chunks = [(b"IHDR", header), *extra, (b"IDAT", pixels), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks
    )
