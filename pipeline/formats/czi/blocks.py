"""A CZI's sub-blocks: each holds a plane, or one tile of a mosaic.

czifile lists them. They are decoded here, since its version for Python 3.11 knows no Zstandard.
"""

import math
import struct
from dataclasses import dataclass
from typing import IO, Any, Self

import imagecodecs
import numpy as np

from ....stages.errors import InputError
from ....stages.model import Array
from ...storage import AnyPath
from ..base.cache import STRIPS, WHOLE
from ..base.limits import MAX_PIECE_BYTES, check_decodable
from ..base.raster import Box
from ..base.raw import RawArray

AXES = "TCZYX"
_JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 1, 2, 4, 5, 6
_MIN_HEADER_BYTES = 256


@dataclass(frozen=True)
class Block:
    position: int
    compression: int
    dtype: np.dtype[Any]
    start: tuple[int, ...]
    """Its first index along each of `AXES`."""
    shape: tuple[int, ...]
    """Its length along each of `AXES`, and the samples of a pixel."""
    picture: tuple[int, ...]
    """Its scene, and its place along the other axes that separate pictures, such as views."""
    tile: int
    """Later tiles cover earlier ones."""
    scaled: bool
    """Whether it is stored at another size than it covers, as a pyramid's blocks are."""
    in_other_file: bool

    @classmethod
    def of(cls, entry: Any) -> Self:
        """Convert a directory entry of czifile 2019 or 2026. Its last axis is the samples."""
        names = (entry.dims if hasattr(entry, "dims") else entry.axes)[:-1]
        start, shape = (dict(zip(names, n, strict=False)) for n in (entry.start, entry.shape))
        scene = entry.scene_index if hasattr(entry, "scene_index") else start.get("S", 0)
        stored = zip(entry.stored_shape, entry.shape, strict=True)
        return cls(
            position=entry.file_position,
            compression=int(entry.compression),
            dtype=np.dtype(entry.dtype[-2:] if isinstance(entry.dtype, str) else entry.dtype),
            start=tuple(start.get(axis, 0) for axis in AXES),
            shape=(*(shape.get(axis, 1) for axis in AXES), entry.shape[-1]),
            picture=(max(scene, 0), *(start.get(axis, 0) for axis in "BVIRH")),
            tile=entry.mosaic_index or 0,
            scaled=any(held not in (0, size) for held, size in stored),
            in_other_file=bool(entry.file_part),
        )

    @property
    def decoded_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize if self.compression else 0

    @property
    def lossy(self) -> bool:
        return self.compression == _JPEG

    def check(self, name: str) -> None:
        check_decodable(name, self.decoded_bytes)
        if self.compression not in (0, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
            fault = f"has the compression {self.compression}, which cannot be read"
        elif self.in_other_file:
            fault = "is spread over several files"
        else:
            return
        raise InputError(f"{name} {fault}. In ZEN, save it as one uncompressed CZI.")

    def xml(self, path: AnyPath) -> bytes:
        """The block's own XML, which has the stage's position."""
        with path.open("rb") as stream:
            return stream.read(self._seek_xml(stream)[0])

    def read(self, path: AnyPath, key: object, box: Box) -> Array:
        """A window along `AXES`, with red first. `key` stands for the file in the caches."""
        with path.open("rb") as stream:
            xml_size, size = self._seek_xml(stream)
            start = stream.seek(xml_size, 1)
            if self.compression:
                cache = WHOLE if self.decoded_bytes > MAX_PIECE_BYTES else STRIPS
                window = cache.get((key, start), lambda: self._decoded(stream.read(size)))[box]
            else:
                whole = (*box, slice(0, self.shape[-1]))
                window = RawArray(path, start, self.shape, self.dtype).read(whole)
        if self.shape[-1] == 1 or self.compression in (_JPEG, _JPEG_XR):
            return window
        return window[..., [2, 1, 0, 3][: self.shape[-1]]]

    def _seek_xml(self, stream: IO[bytes]) -> tuple[int, int]:
        """Go to the XML, which the pixels follow, and give the sizes of the two."""
        stream.seek(self.position)
        kind, xml_size, size, dimensions = struct.unpack("<16s16xi4xq28xi", stream.read(80))
        if not kind.startswith(b"ZISRAWSUBBLOCK"):
            raise ValueError(f"it has no pixels at byte {self.position:,}, as its directory says")
        stream.seek(self.position + 32 + max(_MIN_HEADER_BYTES, 48 + 20 * dimensions))
        return xml_size, size

    def _decoded(self, data: bytes) -> Array:
        if self.compression in (_JPEG, _JPEG_XR):
            decode = imagecodecs.jpeg8_decode if self.lossy else imagecodecs.jpegxr_decode
            return np.asarray(decode(data)).reshape(self.shape)
        header = data[: data[0]] if self.compression == _ZSTD_WITH_HEADER else b""
        expand = imagecodecs.lzw_decode if self.compression == _LZW else imagecodecs.zstd_decode
        plain = np.frombuffer(expand(data[len(header) :], out=self.decoded_bytes), np.uint8)
        if header[1:] == b"\1\1" and self.dtype.itemsize == 2:  # All low bytes, then all high.
            plain = plain.reshape(2, -1).T.ravel()
        return plain.view(self.dtype).reshape(self.shape)
