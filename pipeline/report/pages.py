"""Fills the templates. They escape everything, so names and metadata stay text."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from ...stages.model import Psfs, Source
from ...stages.model.ports import focal_planes
from ..inputs.frames import FrameSet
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


def write_report(
    path: AnyPath, record: Mapping[str, Any], frames: FrameSet, pixels: Source, psfs: Psfs
) -> None:
    """Describe a run. `pixels` is its result, which is read in bounded blocks."""
    comparison = compare(frames.sources[0], pixels, frames.metadata)
    page = _templates.get_template("report.html").render(
        title=Path(record["output"] or record["frames"][0]).name,
        record=record,
        facts=picture_facts(frames, in_3d="dz" in psfs.dims),
        comparison=comparison,
        psfs=psf_views(focal_planes(psfs), record["frames"], frames.metadata),
        field=field_of(psfs, frames.shape[1:]),
        profiles=profiles_of(psfs, frames.metadata),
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
