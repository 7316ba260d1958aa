"""What is done differently with a local path and with a URL."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from uuid import uuid4

from .url import AnyPath, Url

_GAP_BYTES = 2**15
"""Fetching this much in vain is cheaper than another request."""
_REQUEST_BYTES, _REQUESTS_AT_ONCE = 2**22, 8


@contextmanager
def replacing(
    path: AnyPath, guard: Callable[[], None] | None = None, sync: bool = True
) -> Iterator[Path]:
    """A local file that takes the place of `path`, all at once, if the block succeeds.

    `guard` is called at the last moment, and may forbid that by raising.
    """
    if isinstance(path, Url):
        with tempfile.TemporaryDirectory(prefix="unsmear-") as folder:
            yield (draft := Path(folder, "draft.partial"))
            path.upload(draft, guard)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:48]}.{uuid4().hex[:8]}.partial")
    try:
        yield draft
        if sync:
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
        if guard:
            guard()
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def put(
    path: AnyPath, data: bytes, guard: Callable[[], None] | None = None, sync: bool = False
) -> None:
    """Write a file that appears whole."""
    if isinstance(path, Url) and not guard:
        path.write_bytes(data)
        return
    with replacing(path, guard, sync) as draft:
        draft.write_bytes(data)


def entries_of(folder: AnyPath) -> list[AnyPath]:
    entries: list[AnyPath] = [*folder.iterdir()]
    return sorted(entries, key=lambda entry: entry.name)


def lexists(path: AnyPath) -> bool:
    """A broken link counts too."""
    return path.exists() if isinstance(path, Url) else os.path.lexists(os.fsencode(path))


def same_file(one: AnyPath, other: AnyPath) -> bool:
    if isinstance(one, Path) and isinstance(other, Path):
        return one.exists() and other.exists() and one.samefile(other)
    return str(one) == str(other)


def lies_in(path: AnyPath, folder: AnyPath) -> bool:
    """Or is the folder itself."""
    inner = path.resolve()
    return folder.resolve() in (inner, *inner.parents)


def move(source: AnyPath, target: AnyPath) -> None:
    """Within one file system."""
    if isinstance(source, Url) and isinstance(target, Url):
        source.replace(target)
    else:
        assert isinstance(source, Path) and isinstance(target, Path)
        source.replace(target)


def remove(folder: AnyPath) -> None:
    if isinstance(folder, Url):
        folder.remove_all()
    else:
        shutil.rmtree(folder, ignore_errors=True)


def files_under(folder: AnyPath) -> dict[str, int]:
    """The sizes of all files, by their relative names."""
    if isinstance(folder, Url):
        return {name: status.st_size for name, status in folder.files().items()}
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    sizes = {}
    for file in files:
        try:
            sizes[file.relative_to(folder).as_posix()] = file.stat().st_size
        except FileNotFoundError:  # a writer's draft, which has been renamed since
            continue
    return sizes


def read_ranges(path: AnyPath, starts: Sequence[int], lengths: Sequence[int]) -> Iterator[bytes]:
    """Parts of a file, in the order given. From a URL, neighbours share a request."""
    if isinstance(path, Path):
        with path.open("rb") as stream:
            for start, length in zip(starts, lengths, strict=True):
                stream.seek(start)
                yield stream.read(length)
        return

    def fetch(parts: list[range]) -> list[bytes]:
        first, last = parts[0].start, parts[-1].stop
        data = path.read_range(first, last) if last > first else b""
        return [data[part.start - first : part.stop - first] for part in parts]

    groups = _neighbours(starts, lengths)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:  # these threads only wait
        while some := list(islice(groups, _REQUESTS_AT_ONCE)):
            for parts in pool.map(fetch, some):
                yield from parts


def _neighbours(starts: Sequence[int], lengths: Sequence[int]) -> Iterator[list[range]]:
    group: list[range] = []
    for start, length in zip(starts, lengths, strict=True):
        near = group and 0 <= start - group[-1].stop <= _GAP_BYTES
        if group and not (near and start + length - group[0].start <= _REQUEST_BYTES):
            yield group
            group = []
        group.append(range(start, start + length))
    if group:
        yield group
