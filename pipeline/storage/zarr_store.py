"""Zarr stores on a path or a URL."""

import asyncio
from threading import RLock
from zipfile import ZipFile

from fsspec.asyn import AsyncFileSystem
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, ZipStore

from .files import put
from .url import AnyPath, Url


def zarr_store(path: AnyPath) -> Store:
    """A store for reading. Zarr's own writing needs hard links, so unsmear writes the files."""
    if isinstance(path, Url):
        return FsspecStore(_UrlFiles(path), read_only=True, path="")
    return LocalStore(path, read_only=True)


class WritableStore(LocalStore):
    """A local store whose drafts have short names, and whose renames wait for a file in use."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(put, self.root / key, value.to_bytes())


class ZippedStore(ZipStore):
    """A zip file at a URL, of which only the members that are asked for are fetched."""

    def __init__(self, url: Url) -> None:
        super().__init__(url.name, mode="r")
        self.url = url

    def _sync_open(self) -> None:
        self._lock, self._zf = RLock(), ZipFile(self.url.open("rb"))
        self._is_open = True


class _UrlFiles(AsyncFileSystem):  # type: ignore[misc]
    """The files below a URL, so that Zarr's requests are retried and redacted like all others."""

    cachable = False

    def __init__(self, root: Url) -> None:
        super().__init__(asynchronous=True)
        self.root = root

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        return await asyncio.to_thread(self._read, self.root / path, start, end)

    async def _exists(self, path: str) -> bool:
        return await asyncio.to_thread((self.root / path).is_file)

    async def _ls(self, path: str, detail: bool) -> list[str]:
        folder = self.root / path.strip("/")
        try:
            return [entry.name for entry in await asyncio.to_thread(list, folder.iterdir())]
        except PermissionError:
            if folder.on_web:  # which need not list its folders
                return []
            raise

    def _read(self, file: Url, start: int | None, end: int | None) -> bytes:
        try:
            if start is None:
                return file.read_bytes()
            if end is None:
                start, end, _ = slice(start, None).indices(file.stat().st_size)
            return file.read_range(start, end)
        except PermissionError:
            # A store leaves out the chunks that hold only the fill value.
            if file.on_web and self._denies_missing_files():
                raise FileNotFoundError(str(file)) from None
            raise

    def _denies_missing_files(self) -> bool:
        """Whether the server answers 403 for a missing file, while it still serves the store."""
        try:
            (self.root / "no-such-chunk").stat()
        except PermissionError:
            return self.root.is_dir()
        except FileNotFoundError:
            pass
        return False
