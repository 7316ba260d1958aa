"""Zarr's way into a path, whether that is a folder, a zip file or an address."""

from pathlib import Path
from typing import Any

import zarr

from ..base.quiet import quietly
from ..base.raster import Location


def store_at(path: Path) -> Any:
    return zarr.storage.LocalStore(path, read_only=True)


def root_of(location: Location) -> Any:
    """The array or group at a location, whatever its part."""
    with quietly():  # About codecs and stray files.
        return zarr.open(store_at(location.path), mode="r")
