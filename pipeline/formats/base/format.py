"""The declaration by which a file format is recognised, read and written."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from ....stages.model import Source
from .metadata import Metadata
from .raster import Location, Raster


@dataclass(frozen=True)
class Format:
    """A file format. Its functions import their libraries on first use, since those load slowly."""

    name: str
    suffixes: tuple[str, ...]
    """The endings of the files that a folder's listing takes for pictures."""
    signature: bytes | None = None
    """A regular expression that its files' first bytes match."""
    open: Callable[[Location], Raster] | None = None
    parts: Callable[[Location], list[str]] | None = None
    """Lists a file's pictures, if it can hold several. `name[part]` chooses one."""
    by_suffix: bool = False
    """Whether the suffix overrules the first bytes, which may be those of another format."""
    twinned: bool = False
    """Whether cameras save it beside a JPEG of the same stem, which a folder's listing prefers."""
    written_as: tuple[str, ...] = ()
    """The suffixes of the outputs that it writes."""
    write: Callable[[Path, Source, Metadata, int], None] | None = None
    """`write(path, pixels, metadata, workers)`"""
    require: Callable[[str], object] = str
    """Given a file's name, it raises an `InputError` if an extra is not installed."""
    depths: tuple[str, ...] = ()
    """The sample types of a format for display; none are listed if it takes any data."""
    max_side: int = 2**31 - 1
    streamed: bool = True
    """Whether it is written band by band, without the whole picture in memory."""
    keeps: tuple[str, ...] = ()
    """What it can hold beside the pixels, by the names in `outputs.losses`."""
    top_down: bool = False
    """Whether viewers show its first row at the top."""


def on_call(package: str | None, name: str) -> Callable[..., Any]:
    """The function `module.function` of a package, imported only when it is called."""
    module, _, function = name.rpartition(".")
    return lambda *given: getattr(import_module(f".{module}", package), function)(*given)
