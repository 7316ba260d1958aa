"""What a user may name as an input: files, folders, stores and arrays."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import NDArray

from ...stages.errors import InputError
from ..formats import formats
from ..formats.base.raster import Location, blaming
from ..storage import AnyPath, Url, matches, path_for, redacted

if TYPE_CHECKING:
    import dask.array
    import xarray

Item: TypeAlias = (
    "str | os.PathLike[str] | Url | Location | NDArray[Any] | dask.array.Array | xarray.DataArray"
)
_PART = re.compile(r"(.+)\[([^\[\]]+)\]")


def locate(item: "str | os.PathLike[str] | Url") -> Location:
    path, part = path_for(item).absolute(), None
    name = str(path) if isinstance(path, Url) or isinstance(item, Url) else os.fspath(item)
    with blaming(name):
        if not (found := path.exists()) and (chosen := _PART.fullmatch(name)):
            path, part = _without_part(path, chosen[2]), chosen[2]
            found = path.exists()
        if not name or not found:
            raise FileNotFoundError
    return Location(path, name, part)


def _without_part(path: AnyPath, part: str) -> AnyPath:
    if isinstance(path, Url):
        return replace(path, path=path.path.removesuffix(f"[{part}]"))
    return Path(str(path).removesuffix(f"[{part}]"))


def expand(items: Sequence[Item]) -> list[Any]:
    """Turn paths and patterns into locations, and folders into their pictures'. Arrays stay."""
    expanded: list[Any] = []
    for item in items:
        if not isinstance(item, str | os.PathLike | Url):
            expanded.append(item)
            continue
        for place in _locate_all(item):
            is_folder = place.path.is_dir() and not is_store(place.path)
            expanded.extend(_folder(place) if is_folder else [place])
    return expanded


def _locate_all(item: "str | os.PathLike[str] | Url") -> list[Location]:
    """The file of this name, or else those that match it. Windows' shells expand no wildcards."""
    try:
        return [locate(item)]
    except InputError:
        with blaming(redacted(item)):
            paths = matches(path_for(item)) if re.search(r"[*?]", redacted(item)) else []
        if not paths:
            raise
    return [locate(path) for path in sorted(paths, key=_natural_order)]


def _folder(place: Location) -> list[Location]:
    paths = pictures_in(place.path)
    if not paths:
        raise InputError(f"The folder {place.name} holds no pictures.")
    return [
        Location(path, str(path if isinstance(path, Url) else Path(place.name, path.name)))
        for path in paths
    ]


def paths_of(items: Sequence[Item]) -> tuple[AnyPath, ...]:
    """The files and stores that `items` stand for."""
    return tuple(place.path for place in expand(items) if isinstance(place, Location))


def is_store(path: AnyPath) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def is_picture(path: AnyPath) -> bool:
    """Whether a folder's entry is meant as a picture. Hidden files never are."""
    if path.name.startswith("."):
        return False
    suffixes = tuple(suffix for kind in formats() for suffix in kind.suffixes)
    return is_store(path) if path.is_dir() else path.name.lower().endswith(suffixes)


def pictures_in(folder: AnyPath) -> list[AnyPath]:
    """The pictures directly in a folder, with 2 before 10."""
    with blaming(str(folder)):
        paths = sorted(filter(is_picture, folder.iterdir()), key=_natural_order)
    twins = {suffix for kind in formats() if kind.twinned for suffix in kind.suffixes}
    others = {path.stem for path in paths if path.suffix.lower() not in twins}
    return [path for path in paths if path.suffix.lower() not in twins or path.stem not in others]


def _natural_order(path: AnyPath) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path).casefold()), str(path)
