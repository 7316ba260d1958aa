"""NumPy's own files."""

from pathlib import Path

import numpy as np

from ...stages.model import Source
from .base.format import Format
from .base.metadata import Metadata
from .base.pixels import bands
from .base.raster import Location, Raster
from .base.raw import RawArray


def open_npy(location: Location) -> Raster:
    with location.path.open("rb") as stream:
        first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        )
        shape, fortran_order, dtype = read_header(stream)
        offset, axes = stream.tell(), "?" * len(shape)
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    if not fortran_order:
        return Raster(RawArray(location.path, offset, shape, dtype).read, shape, dtype, axes)
    transposed = RawArray(location.path, offset, shape[::-1], dtype)
    return Raster(lambda box: transposed.read(box[::-1]).T, shape, dtype, axes)


def write(path: Path, pixels: Source, metadata: Metadata, workers: int) -> None:
    """The axes are (t, z, c, y, x) with colours last; those of length one are dropped."""
    times, planes, channels, rows, columns = pixels.sizes.values()
    samples = metadata.interleaved(channels)
    outer = [n for n in (times, planes, channels // samples) if n > 1]
    shape = (*outer, rows, columns, *[samples] * (samples > 1))
    header = {"descr": pixels.dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
        for page in pixels.pages(samples):
            for band in bands(page):
                stream.write(np.moveaxis(band, 0, -1).tobytes())


FORMATS = (
    Format(
        "NumPy",
        (".npy",),
        b"\x93NUMPY",
        open_npy,
        written_as=(".npy",),
        write=write,
        keeps=("alpha",),
    ),
)
