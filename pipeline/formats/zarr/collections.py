"""Opens a store, and finds its pictures: a plate's fields, or bioformats2raw's series."""

import itertools
import zipfile
from typing import Any

import zarr

from ....stages.errors import InputError
from ...storage import Url
from ...storage.zarr_store import ZippedStore, zarr_store
from ..base.libraries import quietly
from ..base.raster import Location
from .ome import ome_attributes


def root_of(location: Location) -> Any:
    """The array or group at a location, whatever its part."""
    with quietly():  # Zarr warns of codecs and of stray files.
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


SERIES = "bioformats2raw.layout"


def list_parts(location: Location) -> list[str]:
    return pictures_under(root_of(location))


def is_collection(location: Location) -> bool:
    """Whether a store is a set of bioformats2raw's series, and not merely a group of arrays."""
    return SERIES in ome_attributes(root_of(location))


def pictures_under(node: Any) -> list[str]:
    """The paths of a group's pictures. One that is itself a picture has none."""
    ome = ome_attributes(node)
    if is_picture(node):
        return []
    if "plate" in ome:
        wells = [well["path"] for well in ome["plate"]["wells"]]
        return [f"{well}/{field}" for well in wells for field in _fields(node, well)]
    if "well" in ome:
        return [image["path"] for image in ome["well"]["images"]]
    if SERIES in ome:
        return series_of(node)
    with quietly():
        members = dict(node.members())
    # xarray lists an array's coordinates, which may have as many dimensions as it has.
    labels = " ".join(str(member.attrs.get("coordinates", "")) for member in members.values())
    return sorted(
        key
        for key, member in members.items()
        if is_picture(member) and getattr(member, "ndim", 2) >= 2 and key not in labels.split()
    )


def series_of(root: Any) -> list[str]:
    """The paths of a store's series, in the order of the images in its OME-XML."""
    numbered = itertools.takewhile(root.__contains__, map(str, itertools.count()))
    return list(_attributes(root, "OME").get("series") or numbered)


def _fields(plate: Any, well: str) -> list[str]:
    """The paths of a well's fields. A damaged well gets one, which fails when it is opened."""
    images = _attributes(plate, well).get("well", {}).get("images", [{"path": "0"}])
    return [image["path"] for image in images]


def _attributes(group: Any, path: str) -> dict[str, Any]:
    try:
        return ome_attributes(group[path])
    except (KeyError, ValueError, OSError):
        return {}


def is_picture(node: Any) -> bool:
    return (
        isinstance(node, zarr.Array)
        or "multiscales" in ome_attributes(node)
        or "unsmear" in node.attrs
    )


def groups_above_parts(location: Location) -> dict[str, dict[str, Any]]:
    """The OME-Zarr 0.5 attributes of each group above the pictures, by path, parents first."""
    root = root_of(location)
    parts = pictures_under(root)
    above = {"/".join(p.split("/")[:k]) for p in parts for k in range(p.count("/") + 1)}
    return {
        path: _plate_or_well(_attributes(root, path) if path else ome_attributes(root))
        for path in sorted(above)
    }


def groups_of_series(parts: list[str]) -> dict[str, dict[str, Any]]:
    return {"": {"version": "0.5", SERIES: 3}, "OME": {"version": "0.5", "series": parts}}


def _plate_or_well(ome: dict[str, Any]) -> dict[str, Any]:
    kept: dict[str, Any] = {
        kind: ome[kind] | {"version": "0.5"} for kind in ("plate", "well") if kind in ome
    }
    return kept and kept | {"version": "0.5"}
