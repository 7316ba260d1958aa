"""NumPy's own files, which are only read."""

import numpy as np

from .base.format import Format
from .base.raster import Location, Raster
from .base.raw import RawArray


def open_npy(location: Location) -> Raster:
    mapped = np.load(location.path, mmap_mode="r", allow_pickle=False)
    shape, dtype, axes = mapped.shape, mapped.dtype, "?" * mapped.ndim
    if mapped.flags.c_contiguous:
        return Raster(RawArray(location.path, mapped.offset, shape, dtype).read, shape, dtype, axes)
    transposed = RawArray(location.path, mapped.offset, shape[::-1], dtype)
    return Raster(lambda box: transposed.read(box[::-1]).T, shape, dtype, axes)


FORMATS = (Format("NumPy", (".npy",), b"\x93NUMPY", open_npy),)
