"""File operations that work on both a local path and a URL."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from itertools import count, islice
from pathlib import Path
from uuid import uuid4

from ...stages.errors import InputError, RunError
from .retries import RequestError, is_in_use, retry_while_in_use
from .url import WINDOWS, AnyPath, Guard, Url

_GAP_BYTES = 2**15
"""Fetching this many unwanted bytes is cheaper than another request."""
_REQUEST_BYTES, _REQUESTS_AT_ONCE = 2**22, 8


class ResultKeptError(RunError):
    """A finished file could not take its name, and is kept at another path."""

    kept: AnyPath

    @classmethod
    def of(cls, target: AnyPath, cause: Exception, kept: AnyPath) -> "ResultKeptError":
        if isinstance(cause, RequestError):
            fault = str(cause)
        else:
            fault = f"{target}: {_why_not_replaced(target, cause)}."
        error = cls(f"{fault}\nThe finished file is kept as {kept}.")
        error.kept = kept
        return error


@contextmanager
def replacing(path: AnyPath, guard: Guard | None = None, keep: bool = False) -> Iterator[Path]:
    """Yield a local draft, which replaces `path` atomically if the block succeeds.

    With `keep`, for a file that the user asked for, the draft is synced to the disk, and is kept
    under another name if `path` cannot be replaced.
    """
    if isinstance(path, Url):
        draft = Path(tempfile.gettempdir(), f"unsmear-{uuid4().hex}{path.suffix}")
        draft.touch(0o600, exist_ok=False)
    else:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{uuid4().hex[:8]}.partial")
    try:
        yield draft
        if keep:
            publish(draft, path)
        else:
            move(draft, path, guard)
    except BaseException as error:
        if isinstance(error, OSError) and error.filename in (draft, str(draft)):
            error.filename = str(path)
        if not (isinstance(error, ResultKeptError) and error.kept == draft):
            with suppress(OSError):  # the first error says more
                delete(draft)
        raise
    if isinstance(path, Url):
        delete(draft)


def put(path: AnyPath, data: bytes, guard: Guard | None = None, sync: bool = False) -> None:
    """Write a file atomically. With `sync`, a local one is on the disk before it appears."""
    if isinstance(path, Url) and not guard:
        path.write_bytes(data)
        return
    with replacing(path, guard) as draft:
        draft.write_bytes(data)
        if sync and isinstance(path, Path):
            sync_file(draft)


def move(source: AnyPath, target: AnyPath, guard: Guard | None = None) -> None:
    """Replace `target` atomically. An upload, or an object store's copy, leaves the source."""

    def rename() -> None:
        assert isinstance(source, Path) and isinstance(target, Path)
        if guard:
            guard()
        source.replace(target)

    if isinstance(source, Path) and isinstance(target, Url):
        target.upload(source, guard)
    elif isinstance(source, Url) and isinstance(target, Url):
        source.move_to(target)
    else:
        retry_while_in_use(rename)


def publish(draft: AnyPath, target: AnyPath) -> None:
    """Move a finished file to its name. Failing that, keep it, and raise `ResultKeptError`."""
    if isinstance(draft, Path) and isinstance(target, Path):
        with suppress(PermissionError):  # another program holds it, which is no reason to lose it
            sync_file(draft)
    try:
        move(draft, target)
    except (OSError, RequestError) as error:
        kept = draft
        if isinstance(target, Path):
            with suppress(OSError):
                move(draft, other := _free_name(target))
                kept = other
        raise ResultKeptError.of(target, error, kept) from error


def check_not_in_use(path: AnyPath) -> None:
    """Refuse an existing file or folder that Windows would not let a result replace."""
    if isinstance(path, Path) and path.exists():
        try:
            # Renaming a file to itself changes nothing, but needs the access that replacing does.
            move(path, path)
            if WINDOWS and not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        except OSError as error:
            if is_in_use(error):
                raise InputError(f"{path}: {_why_not_replaced(path, error)}.") from error


def sync_file(file: Path) -> None:
    with retry_while_in_use(lambda: file.open("r+b")) as stream:
        os.fsync(stream.fileno())


def delete(file: AnyPath) -> None:
    """Delete a file if it exists."""
    if isinstance(file, Url):
        file.unlink(missing_ok=True)
    else:
        retry_while_in_use(lambda: file.unlink(missing_ok=True))


def remove_tree(folder: AnyPath) -> None:
    """Delete a folder and all that it holds, if it exists."""
    if isinstance(folder, Url):
        folder.remove_tree()
        return
    shutil.rmtree(folder, ignore_errors=True)
    if folder.is_dir() and not folder.is_symlink():
        with suppress(FileNotFoundError):
            retry_while_in_use(lambda: shutil.rmtree(folder))


def extension_of(path: AnyPath) -> str:
    """The suffix that tells a file's format, such as ".png" or ".ome.tif"."""
    return path.stem[-4:] + path.suffix if path.stem.lower().endswith(".ome") else path.suffix


def sorted_entries(folder: AnyPath) -> list[AnyPath]:
    entries: list[AnyPath] = [*folder.iterdir()]
    return sorted(entries, key=lambda entry: entry.name)


def matches(pattern: AnyPath) -> list[AnyPath]:
    """The path itself if it exists, or else the paths that match its wildcards, as in a shell."""
    if lexists(pattern):
        return [pattern]
    if pattern == pattern.parent or not re.search(r"[*?[]", str(pattern)):
        return []
    literal_brackets = pattern.name.replace("[", "[[]")
    return [
        entry
        for folder in matches(pattern.parent)
        for entry in (sorted_entries(folder) if folder.is_dir() else [])
        if pattern.name.startswith(".") or not entry.name.startswith(".")
        if fnmatch(entry.name, pattern.name) or fnmatch(entry.name, literal_brackets)
    ]


def lexists(path: AnyPath) -> bool:
    """Whether a path exists, if only as a broken link."""
    return path.exists() if isinstance(path, Url) else os.path.lexists(os.fsencode(path))


def same_file(one: AnyPath, other: AnyPath) -> bool:
    if isinstance(one, Path) and isinstance(other, Path):
        return one.exists() and other.exists() and one.samefile(other)
    return str(one) == str(other)


def lies_in(path: AnyPath, folder: AnyPath) -> bool:
    """Whether `path` is `folder` or lies inside it."""
    inner = path.resolve()
    return folder.resolve() in (inner, *inner.parents)


def files_under(folder: AnyPath) -> dict[str, int]:
    """The sizes of all files below a folder, by their relative names."""
    if isinstance(folder, Url):
        return {name: status.st_size for name, status in folder.files().items()}
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    sizes = {}
    for file in files:
        with suppress(FileNotFoundError):  # a writer's draft may have been renamed since
            sizes[file.relative_to(folder).as_posix()] = file.stat().st_size
    return sizes


def read_ranges(path: AnyPath, starts: Sequence[int], lengths: Sequence[int]) -> Iterator[bytes]:
    """Yield parts of a file, in the order given. From a URL, nearby parts share a request."""
    if isinstance(path, Path):
        with path.open("rb") as stream:
            for start, length in zip(starts, lengths, strict=True):
                stream.seek(start)
                yield stream.read(length)
        return
    stops = [start + length for start, length in zip(starts, lengths, strict=True)]
    blocks, first, last, data = _fetch_merged(path, list(starts), stops), 0, 0, b""
    for start, stop in zip(starts, stops, strict=True):
        while not first <= start <= stop <= last:
            first, last, data = next(blocks)
        yield data[start - first : stop - first]


def _fetch_merged(
    file: Url, starts: list[int], stops: list[int]
) -> Iterator[tuple[int, int, bytes]]:
    """Yield the start, stop and bytes of blocks that cover these ranges, a few at a time."""
    from fsspec.utils import merge_offset_ranges

    def fetch(span: tuple[int, int]) -> tuple[int, int, bytes]:
        return *span, file.read_range(*span) if span[1] > span[0] else b""

    names = [file.name] * len(starts)
    merged = merge_offset_ranges(names, starts, stops, _GAP_BYTES, _REQUEST_BYTES, sort=False)
    spans = zip(*merged[1:], strict=True)
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:  # these threads only wait
        while some := list(islice(spans, _REQUESTS_AT_ONCE)):
            yield from pool.map(fetch, some)


def _why_not_replaced(path: AnyPath, error: Exception) -> str:
    if isinstance(path, Path) and isinstance(error, OSError) and is_in_use(error):
        return "cannot be replaced. Close it if it is open in another program; it may be read-only"
    return f"cannot be written: {getattr(error, 'strerror', None) or error}"


def _free_name(path: Path) -> Path:
    """The first of NAME-2.ext, NAME-3.ext and so on that does not exist."""
    extension = extension_of(path)
    stem = path.name.removesuffix(extension)
    names = (path.with_name(f"{stem}-{number}{extension}") for number in count(2))
    return next(name for name in names if not lexists(name))
