"""Estimates that are kept in the user's cache folder, for later runs of the same job."""

import hashlib
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from dask.utils import parse_bytes
from platformdirs import user_cache_path

from ...stages.errors import InputError
from ..inputs.setup import Setup
from ..storage import put
from ..version import __version__

DEFAULT_SIZE = "256MB"
MAX_JOBS = 1000
"""Keeps it quick to add up the cache's size, as every run does that writes to it."""
_DIGEST_BYTES = hashlib.sha256().digest_size


@dataclass
class Cache:
    """One job's entries. A cache that cannot be read or written, or is damaged, only costs time."""

    folder: Path
    _trimmed: bool = False

    @classmethod
    def of(cls, setup: Setup) -> Self:
        recipe = {
            key: value for key, value in setup.recipe.items() if key not in ("dtype", "region")
        }
        digest = hashlib.sha256(json.dumps([__version__, setup.folded, recipe]).encode())
        return cls(_root() / digest.hexdigest()[:32])

    def get(self, name: str) -> bytes | None:
        if not _size_limit():
            return None
        try:
            content = (self.folder / name).read_bytes()
        except OSError:
            return None
        with suppress(OSError):
            os.utime(self.folder)  # marks it as recently used
        digest, packed = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return packed if hashlib.sha256(packed).digest() == digest else None

    def put(self, name: str, packed: bytes) -> None:
        limit = _size_limit()
        if _DIGEST_BYTES + len(packed) > limit or not self.folder.is_absolute():  # no home
            return
        with suppress(OSError):
            put(self.folder / name, hashlib.sha256(packed).digest() + packed)
        if not self._trimmed:  # once, since a time-lapse puts an entry for every point
            self._trimmed = True
            with suppress(OSError):
                _trim(self.folder.parent, limit)

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def _root() -> Path:
    """The platform's usual folder, unless XDG_CACHE_HOME names another."""
    if home := os.environ.get("XDG_CACHE_HOME"):
        return Path(os.path.expanduser(home), "unsmear", "estimates").absolute()  # noqa: PTH111
    return user_cache_path("unsmear", appauthor=False) / "estimates"


def _size_limit() -> int:
    size = os.environ.get("UNSMEAR_CACHE_SIZE") or DEFAULT_SIZE
    try:
        return int(parse_bytes(size))
    except (ValueError, OverflowError, StopIteration):
        raise InputError(
            f'UNSMEAR_CACHE_SIZE cannot be "{size}". Give a size such as 2GB, or 0 for no cache.'
        ) from None


def _trim(root: Path, limit: int) -> None:
    """Delete the least recently used jobs' folders, until the rest fit in `limit` bytes."""
    jobs = []
    for folder in root.iterdir():
        with suppress(OSError):  # another run may be trimming too
            size = sum(file.stat().st_size for file in folder.iterdir())
            jobs.append((folder.stat().st_mtime_ns, size, folder))
    total = 0
    for number, (_, size, folder) in enumerate(sorted(jobs, reverse=True)):
        total += size
        if total > limit or number >= MAX_JOBS:
            shutil.rmtree(folder, ignore_errors=True)
