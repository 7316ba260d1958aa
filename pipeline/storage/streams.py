"""A remote file as a stream, for the libraries that read headers."""

import io
import os
from collections.abc import Callable
from functools import lru_cache
from typing import Any

_BLOCK, _BLOCKS_KEPT = 2**16, 32


class RangeReader(io.RawIOBase):
    """Small reads share blocks; a large one is a single request for just its bytes."""

    def __init__(self, name: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.name, self.mode = name, "rb"
        self._size, self._fetch, self._position = size, fetch, 0
        self._block = lru_cache(_BLOCKS_KEPT)(lambda start: fetch(start, min(start + _BLOCK, size)))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readall(self) -> bytes:
        return self.read(max(self._size - self._position, 0)) or b""

    def readinto(self, buffer: Any) -> int:
        start, stop = self._position, min(self._position + len(buffer), self._size)
        if stop - start > _BLOCK:
            data = self._fetch(start, stop)
        else:
            first = start - start % _BLOCK
            blocks = map(self._block, range(first, stop, _BLOCK)) if stop > start else ()
            data = b"".join(blocks)[start - first : stop - first]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
