"""Seekable streams over bytes that are fetched by range."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO

from fsspec.spec import AbstractBufferedFile

_BLOCK_BYTES = 2**16


def open_ranges(name: str, size: int, fetch: Callable[[int, int], bytes]) -> BinaryIO:
    """A file of `size` bytes, of which `fetch(start, stop)` gives any range."""
    raw: Any = _RangeFile(name, size, fetch)
    return io.BufferedReader(raw)


class _RangeFile(AbstractBufferedFile):  # type: ignore[misc]
    """Small reads share fsspec's block cache. A large read bypasses it, to stay one request."""

    def __init__(self, name: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.name, self._fetch = name, fetch
        super().__init__(None, name, block_size=_BLOCK_BYTES, cache_type="blockcache", size=size)

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._fetch(start, min(end, self.size))

    def read(self, length: int = -1) -> bytes:
        start = self.tell()
        stop = self.size if length < 0 else min(start + length, self.size)
        if stop - start <= _BLOCK_BYTES:
            return bytes(super().read(max(stop - start, 0)))
        self.seek(stop)
        return self._fetch(start, stop)

    readall = read
