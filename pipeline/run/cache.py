"""Estimates that are kept in the user's cache folder, for later runs of the same job."""

import hashlib
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

from dask.tokenize import tokenize
from dask.utils import parse_bytes
from platformdirs import user_cache_path

from ... import stages
from ...graphs.settings import parts
from ...stages.errors import InputError
from ..inputs.psfs.layout import digest_of
from ..inputs.setup import Setup
from ..storage import put
from ..version import __version__

DEFAULT_SIZE = "256MB"
MAX_JOBS = 1000
"""Keeps it quick to add up the cache's size, as every run does that writes to it."""
# The tables stand for the graph.
_OF_THE_RESULT = "dtype", "region", "strength", "learned", "share_psf", "graph"
_STAGES = Path(stages.__file__).parent
_DIGEST_BYTES = hashlib.sha256().digest_size


@dataclass
class Cache:
    """One job's entries. A cache that cannot be read or written, or is damaged, only costs time."""

    folder: Path
    keeps_all: bool
    """Whether a finished run's estimates stay. Those of another package's stages do not, since
    their code may change with no new version."""
    _trimmed: bool = False

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """The folder is named by all that the estimates depend on, which the final pass is not."""
        whole, graph = setup.whole or setup, setup.graph
        recipe = {key: value for key, value in setup.recipe.items() if key not in _OF_THE_RESULT}
        recipe["tables"] = recipe["tables"] | {graph.result.name: graph.result.inputs}
        # A lazy array's fingerprint stays the same when its store is rewritten.
        contents = list(map(str, whole.frames.paths)) or digest_of(whole.frames)
        given = tokenize(setup.inputs.psfs), setup.inputs.planes, setup.folded
        key = json.dumps([_code_version(), recipe, contents, given])
        used = (part for node in graph.nodes[:-1] for part in parts(node.stage, node.settings))
        built_in = all(stage.function.__module__.startswith("unsmear.") for stage in used)
        return cls(_root() / hashlib.sha256(key.encode()).hexdigest()[:32], built_in)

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
        if _DIGEST_BYTES + len(packed) > _size_limit() or not self.folder.is_absolute():  # no home
            return
        with suppress(OSError):
            put(self.folder / name, hashlib.sha256(packed).digest() + packed)
        if not self._trimmed:  # once, since a time-lapse puts an entry for every point
            self._trimmed = True
            self._trim()

    def close(self) -> None:
        """End a time-lapse, which has put many entries."""
        if self.keeps_all:
            self._trim()
        else:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _trim(self) -> None:
        with suppress(OSError):
            _trim(self.folder.parent, _size_limit())


@cache
def _code_version() -> tuple[str, int]:
    """The version, and when the stages were installed or last edited."""
    files = [*_STAGES.rglob("*.py"), *_STAGES.rglob("*.json")]
    return __version__, max((file.stat().st_mtime_ns for file in files), default=0)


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
