"""Zarr's way into a path, whether that is a folder, a zip file or an address."""

import zipfile
from typing import Any

import zarr

from ....stages.errors import InputError
from ...storage import Url
from ...storage.zarr_store import ZippedStore, zarr_store
from ..base.quiet import quietly
from ..base.raster import Location


def root_of(location: Location) -> Any:
    """The array or group at a location, whatever its part."""
    with quietly():  # About codecs and stray files.
        if location.path.is_file():
            return _root_in_zip(location)
        return zarr.open(zarr_store(location.path), mode="r")


def _root_in_zip(location: Location) -> Any:
    """The store's top is the archive's own, or the folder that was zipped."""
    with location.path.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        places = [name.rpartition("/") for name in archive.namelist()]
    tops = [folder for folder, _, name in places if name in ("zarr.json", ".zarray", ".zgroup")]
    if not tops:
        raise InputError(f"{location.name} is a zip file that holds no Zarr store. Unpack it.")
    path = location.path
    store = ZippedStore(path) if isinstance(path, Url) else zarr.storage.ZipStore(path)
    return zarr.open(store, path=min(tops, key=len), mode="r")
