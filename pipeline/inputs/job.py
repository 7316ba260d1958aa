"""One restoration, as it was asked for."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from ...stages.errors import InputError
from ..sizes import whole_number
from ..storage import AnyPath, Url, is_url, path_for
from .items import Item
from .optics import Typed, parse_optics
from .regions import Bounds, parse_region

_SAMPLE_TYPES = "uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"
_SEPARATE = {"t": "t", "time": "t", "z": "z"} | dict.fromkeys(["series", "position", "p"], "series")


@dataclass(frozen=True)
class Job:
    """The arguments of `restore` that say what to compute, as against where."""

    frames: tuple[Item, ...]
    out: AnyPath | None = None
    psf: tuple[Item, ...] = ()
    psf_size: int | None = None
    mask: "Item | None" = None
    axes: str | None = None
    graph: str | Path | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    tile: int | None = None
    save_psf: AnyPath | None = None
    report: AnyPath | None = None
    overwrite: bool = False
    dtype: np.dtype[Any] | None = None
    optics: Typed = field(default_factory=dict)
    each: tuple[str, ...] = ()
    share_psf: bool = False
    region: Bounds | None = None
    member: bool = False
    """`out` is a store within a plate or a set of series, whatever its name."""

    @classmethod
    def from_arguments(cls, given: Mapping[str, Any]) -> Self:
        """From a command's flags or a function's arguments, which bear the fields' names."""
        graph = given["graph"]
        return cls(
            frames=several(given.get("frames")),
            out=output_path(given.get("out"), "--out"),
            psf=several(given["psf"]),
            psf_size=whole_number(given["psf_size"], "--psf-size"),
            mask=given["mask"],
            axes=given["axes"],
            graph=graph_named(graph),
            overrides=dict(given["overrides"] or {}),
            tile=whole_number(given["tile"], "--tile"),
            save_psf=output_path(given.get("save_psf"), "--save-psf"),
            report=output_path(given.get("report"), "--report"),
            overwrite=given["overwrite"],
            dtype=sample_type(given.get("dtype")),
            optics=parse_optics(given.get("optics")),
            each=separate_axes(given.get("each")),
            region=parse_region(given.get("region")),
            share_psf=bool(given.get("share_psf")),
        )

    @property
    def to_store(self) -> bool:
        return self.out is not None and (self.member or self.out.suffix.lower() == ".zarr")

    @property
    def masks(self) -> tuple[Item, ...]:
        return () if self.mask is None else (self.mask,)

    @property
    def outputs(self) -> list[AnyPath]:
        return [path for path in (self.out, self.save_psf, self.report) if path]


def sample_type(name: Any) -> np.dtype[Any] | None:
    if name is None:
        return None
    with suppress(TypeError, ValueError, SyntaxError):
        dtype = np.dtype(name.strip().lower() if isinstance(name, str) else name)
        if dtype.name in _SAMPLE_TYPES:
            return dtype.newbyteorder("=")
    raise InputError(f'--dtype cannot be "{name}". Valid names: {", ".join(_SAMPLE_TYPES)}.')


def separate_axes(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """The axes that `--each` names."""
    text = ",".join(map(str, given)) if isinstance(given, list | tuple | set) else str(given or "")
    words = re.findall(r"[^\s,;|]+", text.lower())
    for word in words:
        if word not in _SEPARATE:
            raise InputError(f'--each cannot be "{word}". Valid names: t, series, z.')
    return tuple(sorted({_SEPARATE[word] for word in words}))


def several(items: Any) -> tuple[Item, ...]:
    if items is None:
        return ()
    return tuple(items) if isinstance(items, Iterable) and not _is_one(items) else (items,)


def _is_one(item: Any) -> bool:
    return isinstance(item, str | Mapping) or hasattr(item, "shape")


def graph_named(graph: Any) -> str | Path | None:
    """A URL has all the methods with which a graph's file is read."""
    return cast(Path, path_for(graph)) if is_url(graph) or isinstance(graph, os.PathLike) else graph


def output_path(path: Any, flag: str) -> AnyPath | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike | Url) or path == "":
        raise InputError(f"{flag} must be a path, not {path!r}.")
    return path_for(path)
