"""What each output format can hold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ....stages.ports import Array

_BAND_BYTES = 32 * 2**20
_PARTS = 16


class Pixels(Protocol):
    """An array (c, y, x) that is read by slicing, such as NumPy's or Zarr's."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


@dataclass(frozen=True)
class Format:
    name: str
    module: str
    """Its function `write(path, pixels, metadata, workers)` does the work."""
    depths: tuple[str, ...] = ()
    """The sample types of a format for display; none are listed if it takes any data."""
    max_side: int = 2**31 - 1
    streamed: bool = True
    alpha: bool = True
    profile: bool = True


_OME = Format("OME-TIFF", "ome_tiff")
_TIFF = Format("TIFF", "tiff")
_FITS = Format("FITS", "fits", profile=False)
_JPEG = Format("JPEG", "jpeg", ("uint8",), max_side=65500, streamed=False, alpha=False)
FORMATS = {
    ".ome.tif": _OME,
    ".ome.tiff": _OME,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".png": Format("PNG", "png", ("uint8", "uint16")),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".bmp": Format("BMP", "bmp", ("uint8",), streamed=False, alpha=False, profile=False),
    ".fits": _FITS,
    ".fit": _FITS,
    ".fts": _FITS,
}


def bands(pixels: Pixels, channels: slice = slice(None)) -> Iterator[Array]:
    """Some channels from top to bottom, in bands (c, y, x) of bounded size."""
    count, rows, columns = pixels.shape
    row_bytes = len(range(count)[channels]) * columns * pixels.dtype.itemsize
    step = 1 << max(0, (_BAND_BYTES // row_bytes).bit_length() - 1)
    for top in range(0, rows, step):
        # A store is best read in tall bands, while converting a band copies it several times.
        band = np.asarray(pixels[channels, top : top + step])
        yield from np.array_split(band, min(_PARTS, band.shape[1]), axis=1)
