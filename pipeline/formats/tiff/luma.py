"""YCbCr, which some of TIFF's decoders turn into red, green and blue, and others do not."""

import struct
from dataclasses import replace

import numpy as np
from tifffile import PHOTOMETRIC, PLANARCONFIG, TiffPage

from ....stages.model import Array
from ..base.raster import Box, Raster

_JPEG, _JPEG_2000, _APERIO_YCBCR = (6, 7, 34892, 33007), (33003, 33004, 33005, 34712), 33003
_COEFFICIENTS, _REFERENCE = 529, 532
_HEADER_BYTES = 4096


def is_decoded_as_rgb(page: TiffPage) -> bool:
    """Of a page that `holds_luma`."""
    if page.planarconfig != PLANARCONFIG.CONTIG:
        return False
    return page.compression in _JPEG or (page.compression in _JPEG_2000 and _is_converted(page))


def holds_luma(page: TiffPage) -> bool:
    """Aperio's YCbCr is told by its compression, whatever the colour space is said to be."""
    stated = page.photometric == PHOTOMETRIC.YCBCR or page.compression == _APERIO_YCBCR
    return stated and page.samplesperpixel == 3


def _is_converted(page: TiffPage) -> bool:
    """JPEG 2000's decoder does it if the stream asks for that, or has subsampled chroma."""
    places = zip(page.dataoffsets, page.databytecounts, strict=False)
    page.parent.filehandle.seek(next((offset for offset, size in places if size), 0))
    header = page.parent.filehandle.read(_HEADER_BYTES)
    size = header.find(b"\xff\x4f\xff\x51") + 2
    if size < 2:
        return False
    style = header.find(b"\xff\x52", size + 2 + struct.unpack_from(">H", header, size + 2)[0])
    sycc = b"colr\1\0\0\0\0\0\x12" in header[:size]
    return sycc or header[size + 44] > 1 or header[style + 8] == 1


def from_luma(raster: Raster, page: TiffPage) -> Raster:
    """By section 21 of TIFF 6.0."""
    axis, full = raster.axes.index("s"), 2**page.bitspersample - 1
    half = (full + 1) // 2
    red, green, blue = _fractions(page, _COEFFICIENTS, (0.299, 0.587, 0.114))
    black, white = _fractions(page, _REFERENCE, (0, full, half, full, half, full)).reshape(3, 2).T
    r, b = 2 - 2 * red, 2 - 2 * blue
    mixing = np.array([[1, 0, r], [1, -b * blue / green, -r * red / green], [1, b, 0]])
    mixing = (mixing * [full, half - 1, half - 1] / (white - black)).astype(np.float32)

    def read(box: Box) -> Array:
        stored = raster.read((*box[:axis], slice(0, 3), *box[axis + 1 :]))
        light = (np.moveaxis(stored, axis, -1) - black.astype(np.float32)) @ mixing[box[axis]].T
        return np.asarray(np.moveaxis(np.rint(light).clip(0, full), -1, axis), raster.dtype)

    return replace(raster, read=read)


def _fractions(page: TiffPage, code: int, default: tuple[float, ...]) -> Array:
    pairs = np.ravel(page.tags.valueof(code, ()))
    return np.array(pairs[::2] / pairs[1::2] if len(pairs) == 2 * len(default) else default, float)
