"""Zarr's way to a URL, with the same bounded tries as every other request."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from threading import RLock
from zipfile import ZipFile

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.storage import LocalStore, ZipStore

from .url import AnyPath, Url


def zarr_store(path: AnyPath) -> Store:
    """For reading. Zarr's own writing needs hard links, so unsmear writes the files itself."""
    return UrlStore(path) if isinstance(path, Url) else LocalStore(path, read_only=True)


class UrlStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, root: Url) -> None:
        super().__init__(read_only=True)
        self.url = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UrlStore) and other.url == self.url

    def __repr__(self) -> str:
        return str(self.url)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            data = await asyncio.to_thread(_read, self.url / key, byte_range)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        return prototype.buffer.from_bytes(data)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.url / key).is_file)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        folder = prefix.rpartition("/")[0]
        for name in await asyncio.to_thread((self.url / folder).files):
            if (key := f"{folder}/{name}".lstrip("/")).startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        try:
            entries = await asyncio.to_thread(tuple, (self.url / prefix).iterdir())
        except FileNotFoundError:
            return
        for entry in entries:
            yield entry.name


class ZippedStore(ZipStore):
    """A zip file at a URL, of which only the members that are asked for are fetched."""

    def __init__(self, url: Url) -> None:
        super().__init__(url.name, mode="r")
        self.url = url

    def _sync_open(self) -> None:
        self._lock, self._zf = RLock(), ZipFile(self.url.open("rb"))
        self._is_open = True


def _read(file: Url, part: ByteRequest | None) -> bytes:
    if part is None:
        return file.read_bytes()
    if isinstance(part, RangeByteRequest):
        return file.read_range(part.start, part.end)
    size = file.stat().st_size
    start = part.offset if isinstance(part, OffsetByteRequest) else max(size - part.suffix, 0)
    return file.read_range(start, size)
