"""Decoded pixels that the threads of one process share."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from weakref import WeakValueDictionary

import numpy as np

from ....stages.model import Array
from .limits import check_decodable
from .metadata import Metadata
from .raster import Box, Raster


class Cache:
    """A least-recently-used cache of `capacity` bytes. The newest array is always kept."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._arrays: OrderedDict[Hashable, Array] = OrderedDict()
        self._size = 0
        self._lock = Lock()
        self._decoding: WeakValueDictionary[Hashable, Lock] = WeakValueDictionary()

    def get(self, key: Hashable, decode: Callable[[], Array]) -> Array:
        """Threads that want one array wait for each other; different arrays decode side by side."""
        with self._lock:
            decoding = self._decoding.setdefault(key, Lock())
        with decoding:
            with self._lock:
                if key in self._arrays:
                    self._arrays.move_to_end(key)
                    return self._arrays[key]
            array = decode()
            array.flags.writeable = False
            self._keep(key, array)
            return array

    def peek(self, key: Hashable) -> Array | None:
        """The array if it is there. Unlike `get`, this never decodes or waits."""
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
            return self._arrays.get(key)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._arrays

    def clear(self) -> None:
        with self._lock:
            self._arrays.clear()
            self._size = 0

    def _keep(self, key: Hashable, array: Array) -> None:
        with self._lock:
            self._arrays[key] = array
            self._size += array.nbytes
            while self._size > self.capacity and len(self._arrays) > 1:
                self._size -= self._arrays.popitem(last=False)[1].nbytes


WHOLE = Cache(512 * 2**20)
"""Pictures that are decoded in one piece. Twenty colour frames of 8 MP fit."""

STRIPS = Cache(48 * 2**20)
"""Compressed strips, which all the windows of a row of tiles need."""

CHUNKS, WINDOWS = Cache(64 * 2**20), Cache(32 * 2**20)
"""Computed chunks of Dask arrays, and the small windows that were cut from them."""


def release_pixels() -> None:
    """Empty the caches. A later read decodes again."""
    for cache in WHOLE, STRIPS, CHUNKS, WINDOWS:
        cache.clear()


def decoding_once(decode: Callable[[], Array]) -> Callable[[Box], Array]:
    """A reader of windows that decodes the whole array at its first call, and caches it."""
    key = object()
    return lambda box: WHOLE.get(key, decode)[box]


def decoded_whole(
    name: str,
    decode: Callable[[], Array],
    shape: tuple[int, ...],
    bits: int,
    metadata: Metadata,
    orientation: int = 1,
) -> Raster:
    """A raster (y, x, samples) that is decoded when it is first read, and then cached."""
    dtype = np.dtype(np.uint16 if bits > 8 else np.uint8)
    size = math.prod(shape) * dtype.itemsize
    check_decodable(name, size)
    return Raster(
        decoding_once(decode), shape, dtype, "yxs", metadata, orientation, held_bytes=size
    )
