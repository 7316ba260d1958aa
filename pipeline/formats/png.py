"""PNG, written band by band. Pillow cannot write 16-bit colour, nor imagecodecs any metadata."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ...stages.model import Array, Source
from .base.format import Format
from .base.metadata import Metadata
from .base.photo import open_photo
from .base.pixels import display_bands

_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_AVERAGE_FILTER = 3
_INCHES_PER_METRE = 1 / 0.0254


def write(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    channels, rows, columns = pixels.shape
    dtype = np.dtype(np.uint8 if pixels.dtype == np.uint8 else np.uint16)
    header = struct.pack(">IIBB3x", columns, rows, 8 * dtype.itemsize, _COLOUR_TYPES[channels])
    # After filtering, a photograph has no repeats worth searching for.
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    with path.open("wb") as stream:
        stream.write(b"\x89PNG\r\n\x1a\n" + _chunk(b"IHDR", header))
        stream.writelines(_metadata_chunks(metadata))
        for lines in _filtered(display_bands(pixels, metadata, dtype)):
            stream.write(_chunk(b"IDAT", deflate.compress(lines)))
        stream.write(_chunk(b"IDAT", deflate.flush()) + _chunk(b"IEND", b""))


def _chunk(kind: bytes, content: bytes) -> bytes:
    checksum = zlib.crc32(content, zlib.crc32(kind))
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", checksum)


def _metadata_chunks(metadata: Metadata) -> Iterator[bytes]:
    yield from (_chunk(kind.encode(), content) for kind, content in metadata.colour_chunks)
    if metadata.icc:
        yield _chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if dpi := metadata.dots_per_inch():
        down, across = (round(dots * _INCHES_PER_METRE) for dots in dpi)
        if min(down, across) > 0 and max(down, across) < 2**31:
            yield _chunk(b"pHYs", struct.pack(">IIB", across, down, 1))
    if metadata.exif:
        yield _chunk(b"eXIf", metadata.exif)
    if metadata.psf_layout:
        yield _chunk(b"tEXt", b"unsmear\0" + metadata.psf_layout.encode("ascii"))


def _filtered(bands: Iterable[Array]) -> Iterator[bytes]:
    """Scan lines under PNG's Average filter: each byte minus the mean of those left and above."""
    last = None
    for band in bands:
        step = band.shape[2] * band.itemsize
        lines = np.ascontiguousarray(band, band.dtype.newbyteorder(">")).view(np.uint8)
        lines = lines.reshape(len(band), -1)
        neighbours = np.zeros(lines.shape, np.uint16)
        neighbours[0], neighbours[1:] = 0 if last is None else last, lines[:-1]
        neighbours[:, step:] += lines[:, :-step]
        filtered = np.full((len(lines), lines.shape[1] + 1), _AVERAGE_FILTER, np.uint8)
        filtered[:, 1:] = lines - (neighbours >> 1).astype(np.uint8)
        last = lines[-1]
        yield filtered.tobytes()


FORMATS = (
    Format(
        "PNG",
        (".png",),
        b"\x89PNG",
        partial(open_photo, "Png"),
        written_as=(".png",),
        write=write,
        depths=("uint8", "uint16"),
        keeps=("alpha", "profile", "curve", "size"),
        top_down=True,
    ),
)
