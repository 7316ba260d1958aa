"""A plate, or a file of several series: a job for each part, and one output that holds them all."""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ...stages import journal
from ...stages.errors import InputError
from ..executors import Demand, Machines
from ..faults import explain
from ..formats.base.raster import Location
from ..formats.zarr.state import read_parts, read_state
from ..inputs.items import expand, paths_of
from ..inputs.job import Job
from ..inputs.opening import groups_of, parts_of
from ..inputs.setup import set_up
from ..outputs.claims import claim, clear_away
from ..outputs.destination import (
    check_folders,
    check_replaceable,
    exists_error,
    try_writing,
    work_folder,
)
from ..run.planning import demand_of, make_plan, set_up_or_resume
from ..run.record import Messages, Observer, Record, Silent
from ..storage import AnyPath, Url, lies_in, remove_tree
from .attempt import Stamp, is_current
from .entries import Entry
from .side_by_side import run_all
from .summary import Outcome, summarise, write_index

_OME_TIFF = ".ome.tif", ".ome.tiff"


@dataclass(frozen=True)
class Parts:
    """The pictures that a collection holds."""

    files: list[Location]
    """One for each frame."""
    names: dict[str, str]
    """By its path in the output, each part's name in those files."""
    groups: dict[str, dict[str, Any]]
    """The OME-Zarr attributes of the output's groups above the parts, by path."""

    def job(self, whole: Job, path: str) -> Job:
        """The job that restores only the part at `path`, with no outputs yet."""
        frames = tuple(
            replace(file, name=f"{file.name}[{self.names[path]}]", part=self.names[path])
            for file in self.files
        )
        return replace(whole, frames=frames, out=None, report=None)


def parts_of_job(job: Job) -> Parts | None:
    """The parts of a job's input, or None if it is one picture.

    A store of several pictures always has parts, and a file only with `--each series`.
    """
    if not job.frames or not isinstance(job.frames[0], str | os.PathLike | Url):
        return None
    with suppress(InputError), journal.collecting():  # the run will report it
        files = expand(job.frames)
        first, asked = files[0], "series" in job.each
        if not all(isinstance(file, Location) and file.part is None for file in files):
            return None
        if not (asked or first.path.is_dir()) or not (names := parts_of(first)):
            return None
        from ..formats.zarr.collections import groups_of_series, is_collection

        if (groups := groups_of(first)).get("", {}).keys() & {"plate", "well"}:
            return Parts(files, {name: name for name in names}, groups)
        if asked or (len(names) > 1 and is_collection(first)):
            numbered = {str(number): name for number, name in enumerate(names)}
            return Parts(files, numbered, groups_of_series(list(numbered)))
    return None


def plan_any(job: Job, machines: Machines, observer: Observer) -> Record:
    """Plan a job, whether it is one picture or a collection."""
    if parts := parts_of_job(job):
        return _plan_collection(job, parts, machines, observer)
    return make_plan(job, machines, observer)


def demand_of_any(job: Job, machines: Machines) -> Demand:
    """What a job needs of a cluster, whether it is one picture or a collection."""
    if parts := parts_of_job(job):
        plan = _plan_collection(job, parts, machines, Silent())
        return Demand(plan["memory"]["peak"], plan["tasks"])
    return demand_of(job, machines)


def _plan_collection(job: Job, parts: Parts, machines: Machines, observer: Observer) -> Record:
    """The plan of the first usable part, with its tasks and disk multiplied by the parts."""
    _check_outputs(job, parts)
    faults = []
    for path in parts.names:
        try:
            out = job.out and job.out.with_name(f".{job.out.stem}.plan.zarr")
            plan = make_plan(replace(parts.job(job, path), out=out), machines, observer)
        except InputError as fault:
            faults.append(fault)
            continue
        count, output = len(parts.names), job.out and str(job.out)
        totals = {key: plan[key] * count for key in ("tasks", "disk")}
        return plan | totals | {"output": output, "parts": list(parts.names)}
    raise faults[0]


def run_collection(
    job: Job, parts: Parts, machines: Machines, observer: Observer, update: bool = False
) -> Record:
    """Restore every part, and return a summary. `update` brings a finished output up to date."""
    from ..outputs.store.groups import begin_groups, finish_groups

    assert job.out
    start = time.perf_counter()
    _check_outputs(job, parts)
    with journal.collecting() as messages, claim(job.out) as held:
        root = job.out if job.to_store else work_folder(job.out) / "series"
        finished = job.to_store and bool((read_parts(root) or {}).get("complete"))
        audited = job.to_store and not (finished and (update or job.overwrite))
        faults = _faulty_files(root, parts.names, machines, observer) if audited else []
        repair = bool(faults) and finished and _is_same_job(job, parts, held.scratch)
        stale = _check_replaceable(job, update or repair)
        if job.report:
            try_writing(job.report)
        held.seize()
        if stale:
            remove_tree(root)
        begin_groups(root, parts.groups)
        entries = [_entry(job, parts, path, root, update) for path in parts.names]
        entries = [_with_damage(entry, faults) for entry in entries]
        if job.report:
            _reports_folder(job.report).mkdir(parents=True, exist_ok=True)
        outcomes = [
            replace(outcome, output=outcome.output and outcome.name, report=_link(job, outcome))
            for outcome in run_all(entries, held.owner, machines, observer)
        ]
        record: Record = summarise(outcomes, time.perf_counter() - start) | {"output": str(job.out)}
        members = [outcome.name for outcome in outcomes if outcome.state != "failed"]
        finish_groups(root, parts.groups, members, record)
        if job.report:
            write_index(job.report, record)
        if not job.to_store and not record["counts"]["failed"]:
            machines.call("write", _write_series, held.draft, root.absolute(), members)
            held.publish()
            clear_away(root)
    Messages(observer).pass_on(messages)
    return record


def attempt_collection(entry: Entry, machines: Machines, observer: Observer) -> Outcome:
    """Run a collection as one job of a batch, which fails if any of its parts does."""
    parts = entry.job and parts_of_job(entry.job)
    assert entry.job and entry.job.out and parts
    job, frames, stamp = entry.job, [file.name for file in parts.files], Stamp(entry.job.out)
    report = f"reports/{job.report.name}" if job.report else None
    outcome = Outcome(entry.name, "skipped", 0, "unchanged", frames, stamp.out.name, report)
    try:
        setup = None
        if not job.to_store:  # a store says what it was made from, but a file needs a stamp
            with journal.collecting():  # the run will report it
                setup = set_up(job)
            if (earlier := stamp.read()) and is_current(earlier, setup):
                return replace(outcome, warnings=earlier["warnings"])
            if earlier is not None:
                stamp.mark_begun()
                job = replace(job, overwrite=True)
        record = run_collection(job, parts, machines, Silent(), update=True)
        warnings = [f"{j['name']}: {warning}" for j in record["jobs"] for warning in j["warnings"]]
        if setup and not record["counts"]["failed"]:
            stamp.mark_finished(setup, warnings)
    except Exception as error:
        return Outcome(entry.name, "failed", reason=explain(error)[1], frames=frames)
    outcome = replace(outcome, seconds=record["seconds"], warnings=warnings)
    if record["counts"]["failed"]:
        return replace(outcome, state="failed", reason=failures(record))
    if job.to_store and not record["counts"]["done"]:
        return outcome
    for warning in warnings:
        observer.warn(f"{entry.name}: {warning}")
    return replace(outcome, state="done", reason=None)


def failures(record: Record) -> str:
    """The message for a collection in which some parts failed."""
    failed = [job for job in record["jobs"] if job["state"] == "failed"]
    return (
        f"{len(failed):,} of {len(record['jobs']):,} parts failed; the others are kept, and the "
        f"same command does the rest. The first, {failed[0]['name']}: {failed[0]['reason']}"
    )


def _check_outputs(job: Job, parts: Parts) -> None:
    name, is_plate = parts.files[0].name, "OME" not in parts.groups
    first = next(iter(parts.names.values()))
    endings = (".zarr",) if is_plate else (".zarr", *_OME_TIFF)
    if job.out and not job.out.name.lower().endswith(endings):
        raise InputError(
            f"{name} holds {len(parts.names):,} pictures, so the output's name must end in "
            f"{' or '.join(endings[:2])}. Or name one, as in {name}[{first}]."
        )
    if job.save_psf:
        raise InputError(f"--save-psf takes one picture's blur, but {name} holds several.")
    check_folders(job)
    for path in job.outputs:
        for source in paths_of([*job.frames, *job.psf, *job.masks]):
            if lies_in(source, path) or lies_in(path, source):
                raise InputError(f"{path}: writing it would destroy the input {source}.")


def _is_same_job(job: Job, parts: Parts, scratch: AnyPath) -> bool:
    """Whether this job made the finished output, by the first part whose recipe can be read."""
    assert job.out
    for path in parts.names:
        if state := read_state(job.out / path):
            with journal.collecting():  # the run will report it
                own = replace(parts.job(job, path), out=job.out / path)
                return not set_up_or_resume(own, scratch).change_from(state["recipe"])
    return False


def _check_replaceable(job: Job, update: bool) -> bool:
    """Refuse outputs that must not be replaced. Return whether a finished one must be deleted."""
    assert job.out
    state = read_parts(job.out) if job.to_store else None
    if job.report:
        check_replaceable(job.report, job.overwrite or bool(state) or update)
    if not job.to_store:
        check_replaceable(job.out, job.overwrite)
        return False
    if state is None and job.out.exists() and not (job.out.is_dir() and not any(job.out.iterdir())):
        raise InputError(f"{job.out}: exists, and is not a restored plate. Choose another name.")
    finished = bool(state and state["complete"]) and not update
    if finished and not job.overwrite:
        raise exists_error(job.out)
    return finished


def _faulty_files(
    root: AnyPath, paths: Iterable[str], machines: Machines, observer: Observer
) -> list[str]:
    """The missing and damaged files of the finished parts, even if others are unfinished."""
    from ..outputs.store.groups import stays_inside
    from ..run.verifying import audit_members

    if not (state := read_parts(root)):
        return []
    if state["complete"]:
        members = state["members"]
    else:
        inside = filter(stays_inside, paths)
        members = [path for path in inside if (read_state(root / path) or {}).get("complete")]
    root = root.absolute()
    return list(audit_members(root, members, machines.seeing([root]), observer).faults)


def _with_damage(entry: Entry, faults: list[str]) -> Entry:
    """Mark a part for repair. One that has lost its state is deleted, to be made anew."""
    if entry.job and entry.job.out and f"{entry.name}/zarr.json" in faults:
        remove_tree(entry.job.out)
        return entry
    return replace(entry, damaged=any(name.startswith(f"{entry.name}/") for name in faults))


def _entry(job: Job, parts: Parts, path: str, root: AnyPath, update: bool) -> Entry:
    from ..outputs.store.groups import stays_inside

    if not (path and stays_inside(path)):
        return Entry(path, fault="its path leads out of the plate.")
    (root / path).parent.mkdir(parents=True, exist_ok=True)
    report = job.report and _reports_folder(job.report) / _page_name(path)
    part = replace(parts.job(job, path), out=root / path, report=report, member=True)
    return Entry(path, replace(part, overwrite=job.overwrite or update))


def _reports_folder(report: AnyPath) -> AnyPath:
    return report.with_name(f"{report.stem}-parts")


def _page_name(path: str) -> str:
    return f"{path.replace('/', '-')}.html"


def _link(job: Job, outcome: Outcome) -> str | None:
    """The path of a part's report, relative to the index page."""
    if not (job.report and outcome.report):
        return None
    return f"{_reports_folder(job.report).name}/{_page_name(outcome.name)}"


def _write_series(draft: AnyPath, root: AnyPath, members: list[str]) -> None:
    from ..outputs.pictures import write_series
    from ..outputs.store.groups import read_series

    write_series(draft, [read_series(root / path) for path in members])
