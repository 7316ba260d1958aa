"""One restoration, as it was asked for."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np

from ...graphs.definition import GraphSource, parse_override
from ...stages.errors import InputError
from ..options import OPTIONS, Option
from ..sizes import whole_number
from ..storage import AnyPath, Url, is_url, path_for
from .areas import Bounds, is_rectangle, parse_rectangle
from .items import Item
from .optics import Typed, parse_optics

_SAMPLE_TYPES = "uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"
_SEPARATE = {"t": "t", "time": "t", "z": "z"} | dict.fromkeys(["series", "position", "p"], "series")


@dataclass(frozen=True)
class Job:
    """What to compute: the frames, the outputs, and the checked value of each option."""

    frames: tuple[Item, ...]
    out: AnyPath | None = None
    psf: tuple[Item, ...] = ()
    psf_size: int | None = None
    mask: "Item | None" = None
    axes: str | None = None
    graph: GraphSource | None = None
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
    within: "Bounds | Item | None" = None
    strength: float = 1.0
    learned: bool | None = None
    member: bool = False
    """`out` is a store within a plate or a set of series, whatever its name."""

    @classmethod
    def from_arguments(cls, given: Mapping[str, Any]) -> Self:
        """The job that a command's flags or a function's arguments describe."""
        job = cls(several(given.get("frames")), output_path(given.get("out"), "--out"))
        return job.with_options(given)

    def with_options(self, given: Mapping[str, Any]) -> Self:
        """A copy with these options checked and set. Tables, such as `optics`, are merged."""
        values = {}
        for name, option in OPTIONS.items():
            if given.get(name) is None or not hasattr(self, name):
                continue
            value = _PARSERS[name](given[name]) if name in _PARSERS else _plain(given[name], option)
            earlier = getattr(self, name)
            values[name] = earlier | value if name in ("overrides", "optics") else value
        return replace(self, **values)

    @property
    def to_store(self) -> bool:
        return self.out is not None and (self.member or self.out.suffix.lower() == ".zarr")

    @property
    def masks(self) -> tuple[Item, ...]:
        """The masks of `--mask` and `--within`."""
        return tuple(m for m in (self.mask, self.within) if not isinstance(m, tuple | None))

    @property
    def outputs(self) -> list[AnyPath]:
        return [path for path in (self.out, self.save_psf, self.report) if path]


def _plain(value: Any, option: Option) -> Any:
    """The value of an option that needs no parser of its own."""
    if option.kind is int:
        return whole_number(value, option.flag)
    if option.kind is str and not (option.is_file or isinstance(value, str)):
        raise InputError(f"{option.flag} must be text, not {value!r}.")
    return bool(value) if option.kind is bool else value


def _strength(value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= 2):
        raise InputError(f"--strength must be a number from 0 to 2, not {value!r}.")
    return float(value)


def _learned(value: Any) -> bool:
    if value not in (True, False):  # as text, "no" would count as true
        raise InputError(f"`learned` must be True, False or None, not {value!r}.")
    return bool(value)


def _overrides(given: Any) -> dict[str, Any]:
    """Parameters by dotted key, from a mapping or from texts such as `patches.size=384`."""
    if isinstance(given, Mapping):
        return dict(given)
    entries: Any = several(given)
    with suppress(TypeError):
        return dict(parse_override(one) if isinstance(one, str) else one for one in entries)
    raise InputError(f"--set must be a mapping of TABLE.PARAMETER to values, not {given!r}.")


def _sample_type(name: Any) -> np.dtype[Any]:
    with suppress(TypeError, ValueError, SyntaxError):
        dtype = np.dtype(name.strip().lower() if isinstance(name, str) else name)
        if dtype.name in _SAMPLE_TYPES:
            return dtype.newbyteorder("=")
    raise InputError(f'--dtype cannot be "{name}". Valid names: {", ".join(_SAMPLE_TYPES)}.')


def _separate_axes(given: str | Iterable[str] | None) -> tuple[str, ...]:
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


def _graph(graph: Any) -> Any:
    """A built-in graph's name, or a path. A URL can be read like one."""
    if isinstance(graph, Mapping):
        return graph
    if not isinstance(graph, str | os.PathLike | Url):
        raise InputError(f"--graph must be a name, a path or a mapping, not {graph!r}.")
    return path_for(graph) if is_url(graph) or isinstance(graph, os.PathLike) else graph


def output_path(path: Any, flag: str) -> AnyPath | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike | Url) or path == "":
        raise InputError(f"{flag} must be a path, not {path!r}.")
    return path_for(path)


_PARSERS: dict[str, Callable[[Any], Any]] = {
    "psf": several,
    "graph": _graph,
    "overrides": _overrides,
    "save_psf": partial(output_path, flag="--save-psf"),
    "report": partial(output_path, flag="--report"),
    "dtype": _sample_type,
    "optics": parse_optics,
    "each": _separate_axes,
    "region": partial(parse_rectangle, flag="--region"),
    "within": lambda given: parse_rectangle(given, "--within") if is_rectangle(given) else given,
    "strength": _strength,
    "learned": _learned,
}
