"""What a user may name as an input: files, folders, stores and arrays."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ...stages.errors import InputError
from ..formats import formats
from ..formats.base.raster import Location, blaming

if TYPE_CHECKING:
    import dask.array
    import xarray

Item: TypeAlias = (
    "str | os.PathLike[str] | np.ndarray[Any, Any] | dask.array.Array | xarray.DataArray"
)


def at_home(path: str | os.PathLike[str]) -> Path:
    """Expand `~`. `Path.expanduser` would raise on a file whose own name starts with one."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def locate(item: str | os.PathLike[str]) -> Location:
    name = os.fspath(item)
    if "://" in name:
        raise InputError(f"{name} is an address; only local and mounted files can be read.")
    with blaming(name):
        path, part = at_home(name).absolute(), None
        if not path.exists() and (chosen := re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(path))):
            path, part = Path(chosen[1]), chosen[2]
        if not name or not path.exists():
            raise FileNotFoundError
    return Location(path, name, part)


def expand(items: Sequence[Item]) -> list[Any]:
    """Turn paths into locations, and folders into those of their pictures. Arrays stay."""
    expanded: list[Any] = []
    for item in items:
        if not isinstance(item, str | os.PathLike):
            expanded.append(item)
        elif (place := locate(item)).path.is_dir() and not is_store(place.path):
            expanded.extend(_folder(place))
        else:
            expanded.append(place)
    return expanded


def _folder(place: Location) -> list[Location]:
    paths = pictures_in(place.path)
    if not paths:
        raise InputError(f"The folder {place.name} holds no pictures.")
    return [Location(path, str(Path(place.name) / path.name)) for path in paths]


def paths_of(items: Sequence[Item]) -> tuple[Path, ...]:
    """The files and stores that `items` stand for."""
    return tuple(place.path for place in expand(items) if isinstance(place, Location))


def is_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zarray", ".zgroup"))


def is_picture(path: Path) -> bool:
    """Whether a folder's entry is meant as a picture. Hidden files never are."""
    if path.name.startswith("."):
        return False
    suffixes = tuple(suffix for kind in formats() for suffix in kind.suffixes)
    return is_store(path) if path.is_dir() else path.name.lower().endswith(suffixes)


def pictures_in(folder: Path) -> list[Path]:
    """The pictures directly in a folder, with 2 before 10."""
    with blaming(str(folder)):
        paths = sorted(filter(is_picture, folder.iterdir()), key=_natural_order)
    twins = {suffix for kind in formats() if kind.twinned for suffix in kind.suffixes}
    others = {path.stem for path in paths if path.suffix.lower() not in twins}
    return [path for path in paths if path.suffix.lower() not in twins or path.stem not in others]


def _natural_order(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name.casefold()), path.name
