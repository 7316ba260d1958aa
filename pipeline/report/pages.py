"""Fills the templates. They escape everything, so names and metadata stay text."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ...stages.model import Array, Psfs
from ...stages.model.ports import focal_planes
from ..formats.base.pixels import Pixels
from ..inputs.stack import Stack
from ..storage import AnyPath, replacing
from .charts import convergence_charts, graph_arcs
from .comparison import compare
from .kernels import field_of, profiles_of, psf_views
from .wording import as_text, duration, picture_facts

_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(as_text=as_text, duration=duration)


@dataclass(frozen=True)
class IndexEntry:
    """One job of a batch."""

    name: str
    state: str
    seconds: float | None = None
    reason: str | None = None
    warnings: Sequence[str] = ()
    report: AnyPath | None = None


@dataclass(frozen=True)
class _Channels:
    """Part of a result, as a source."""

    pixels: Pixels
    part: range
    name: str = "the result"

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.part), self.pixels.shape[1], self.pixels.shape[2]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    def channels(self, start: int, stop: int) -> "_Channels":
        return _Channels(self.pixels, self.part[start:stop])

    def read(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.pixels[self.part.start : self.part.stop, rows, columns])


def write_report(
    path: AnyPath, record: Mapping[str, Any], stack: Stack, pixels: Pixels, psfs: Psfs
) -> None:
    """Describe a run. `pixels` (c, y, x) is its result, which is read in bounded blocks."""
    middle = pixels.shape[0] // stack.metadata.times * (stack.metadata.times // 2)
    result = _Channels(pixels, range(middle, middle + stack.shape[0]))
    comparison = compare(stack.sources[0], result, stack.metadata)
    page = _templates.get_template("report.html").render(
        title=Path(record["output"] or record["frames"][0]).name,
        record=record,
        facts=picture_facts(stack, in_3d="dz" in psfs.dims),
        comparison=comparison,
        psfs=psf_views(focal_planes(psfs), record["frames"], stack.metadata),
        field=field_of(psfs, stack.shape[1:]),
        profiles=profiles_of(psfs, stack.metadata),
        charts=convergence_charts(record["stages"]),
        arcs=graph_arcs(record["stages"]),
    )
    _save(path, page)


def write_index(path: AnyPath, entries: Sequence[IndexEntry]) -> None:
    """List a batch's jobs, the failed ones first, with links to the reports that exist."""
    ordered = sorted(entries, key=lambda entry: entry.state != "failed")
    page = _templates.get_template("index.html").render(
        title=path.absolute().parent.name,
        jobs=[(entry, _link(entry.report, path.parent)) for entry in ordered],
        states=Counter(entry.state for entry in entries),
    )
    _save(path, page)


def _link(report: AnyPath | None, folder: AnyPath) -> str | None:
    if report is None or not report.exists():
        return None
    return quote(os.fsencode(Path(os.path.relpath(str(report), str(folder))).as_posix()))


def _save(path: AnyPath, page: str) -> None:
    with replacing(path, keep=True) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")  # A name may be no valid text.
