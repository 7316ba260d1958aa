"""Telling whether an input has changed. Stores keep these digests, so they must stay the same."""

import hashlib
import os
from pathlib import Path

from ...stages.errors import InputError
from ..formats.base.raster import Location, blaming
from ..storage import AnyPath, Url
from .items import Item, expand

_SAMPLED_BYTES = 2**16


def fingerprint(item: "Item | Location") -> str:
    """A digest that changes when the input does. Of a file, only the two ends are read."""
    digest = hashlib.sha256()
    for entry in [item] if isinstance(item, Location) else expand([item]):
        if isinstance(entry, Location):
            with blaming(entry.name):
                # One field of a plate must not depend on the others.
                own = entry.path / entry.part if entry.part and entry.path.is_dir() else entry.path
                digest.update(ascii((entry.path.name, entry.part)).encode() + _state_of(own))
        else:
            from dask.tokenize import tokenize

            digest.update(tokenize(entry).encode())
    return digest.hexdigest()[:32]


def _state_of(path: AnyPath) -> bytes:
    if isinstance(path, Url) and path.is_dir():
        return ascii(sorted(path.files().items()) or _metadata_files(path)).encode()
    if isinstance(path, Path) and path.is_dir():
        digest = hashlib.sha256()
        for folder, subfolders, names in os.walk(path):
            subfolders.sort()
            for file in (Path(folder, name) for name in sorted(names)):
                digest.update(os.fsencode(file.name) + _size_and_time(file))
        return digest.digest()
    if not path.is_file():
        raise InputError(f"{path} is not a regular file.")
    with path.open("rb") as stream:
        start = stream.read(_SAMPLED_BYTES)
        stream.seek(max(0, path.stat().st_size - _SAMPLED_BYTES))
        return _size_and_time(path) + start + stream.read()


def _metadata_files(store: Url) -> list[bytes]:
    """The state of a store's metadata files, for a web server, which lists no others."""
    files = (store / name for name in ("zarr.json", ".zarray", ".zattrs"))
    return [_state_of(file) for file in files if file.exists()]


def _size_and_time(path: AnyPath) -> bytes:
    if isinstance(path, Url):
        return "{} {};".format(*path.stat()).encode()
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns};".encode()
