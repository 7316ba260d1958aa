"""Pictures that can only be decoded in one piece."""

import math
from collections.abc import Callable

import numpy as np

from ....stages.model import Array
from .cache import WHOLE
from .limits import check_decodable
from .metadata import Metadata
from .raster import Raster


def decoded_whole(
    name: str,
    decode: Callable[[], Array],
    shape: tuple[int, ...],
    bits: int,
    metadata: Metadata,
    orientation: int = 1,
) -> Raster:
    """A raster (y, x, samples) that is decoded when it is first read, and then cached."""
    key, dtype = object(), np.dtype(np.uint16 if bits > 8 else np.uint8)
    size = math.prod(shape) * dtype.itemsize
    check_decodable(name, size)
    return Raster(
        lambda box: WHOLE.get(key, decode)[box],
        shape,
        dtype,
        "yxs",
        metadata,
        orientation,
        held_bytes=size,
    )


def at_16_bits(samples: Array, bits: int) -> Array:
    """A photograph's 10 or 12 bits are spread over 16, so that its white stays white."""
    if bits in (8, 16):
        return samples
    return np.asarray(np.linspace(0, 65535, 2**bits).round().astype(np.uint16)[samples])
