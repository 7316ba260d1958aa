"""Fills the templates. They escape everything, so names and metadata stay text."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined

from ...graphs.result_check import LIMITS
from ...stages.model import Psfs, Source
from ...stages.model.ports import focal_planes
from ..inputs.frames import FrameSet
from ..sizes import format_seconds
from ..storage import AnyPath, replacing
from .charts import convergence_charts, graph_arcs
from .comparison import compare
from .images import strength_overlay
from .kernels import field_of, profiles_of, psf_views

_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_report(
    path: AnyPath,
    record: Mapping[str, Any],
    frames: FrameSet,
    pixels: Source,
    psfs: Psfs,
    strength: xr.DataArray | None = None,
) -> None:
    """Describe a run. `pixels` is its result, which is read in bounded blocks."""
    comparison = compare(frames.sources[0], pixels, frames.metadata)
    page = _templates.get_template("report.html").render(
        title=Path(record["output"] or record["frames"][0]).name,
        record=record,
        limits=LIMITS,
        facts=_picture_facts(frames, in_3d="dz" in psfs.dims),
        comparison=comparison,
        strength=None if strength is None else strength_overlay(strength.values),
        psfs=psf_views(focal_planes(psfs), record["frames"], frames.metadata),
        field=field_of(psfs, frames.shape[1:]),
        profiles=profiles_of(psfs, frames.metadata),
        charts=convergence_charts(record["stages"]),
        arcs=graph_arcs(record["stages"]),
    )
    _save(path, page)


def write_index(path: AnyPath, jobs: Sequence[Mapping[str, Any]]) -> None:
    """List the jobs of a batch's summary, the failed ones first, with links to their reports."""
    ordered = sorted(jobs, key=lambda job: job["state"] != "failed")
    page = _templates.get_template("index.html").render(
        title=path.absolute().parent.name,
        jobs=[(job, _link(job["report"], path.parent)) for job in ordered],
        states=Counter(job["state"] for job in jobs),
    )
    _save(path, page)


def _link(report: str | None, folder: AnyPath) -> str | None:
    """The address of a report, whose path starts from `folder`; None if there is none."""
    return quote(os.fsencode(report)) if report and (folder / report).exists() else None


def _save(path: AnyPath, page: str) -> None:
    with replacing(path, keep=True) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")  # A name may be no valid text.


def _as_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_nested(member)}" for key, member in value.items())
    if isinstance(value, list):
        return ", ".join(map(_nested, value))
    return "automatic" if value is None else str(value)


def _nested(value: Any) -> str:
    return f"({_as_text(value)})" if isinstance(value, list | dict) else _as_text(value)


def _picture_facts(frames: FrameSet, in_3d: bool) -> dict[str, str]:
    """What the first frame's file says, by heading."""
    metadata = frames.metadata
    count, rows, columns = frames.shape
    kind = "colour" if metadata.colour else "grey" if count == 1 else f"{count} channels"
    size, how = metadata.pixel_size, "restored in 3-D" if in_3d else "each restored in 2-D"
    notes = {
        "colour profile": metadata.icc,
        "EXIF": metadata.exif,
        "FITS header": metadata.fits_header,
    }
    facts = {
        "Size": f"{columns:,} × {rows:,} pixels",
        "Samples": f"{kind}{' with alpha' * metadata.alpha}, {frames.dtype.name}",
        "Planes": f"{metadata.planes}, {how}" * (metadata.planes > 1),
        "Time points": f"{metadata.times:,}" * (metadata.times > 1),
        "Channels": ", ".join(metadata.channel_names),
        "Pixel size": f"{size[1]:.4g} × {size[0]:.4g} {metadata.unit}" if size else "",
        "Metadata": ", ".join(name for name, content in notes.items() if content),
    }
    return {heading: fact for heading, fact in facts.items() if fact}


_templates.filters.update(as_text=_as_text, duration=format_seconds)
