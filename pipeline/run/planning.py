"""What a run would do and need, found without computing anything."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...stages import journal
from ...stages.errors import InputError
from ..executors import Capacity, Demand, Machines
from ..formats.base.metadata import Metadata
from ..formats.zarr.state import read_state
from ..inputs.job import Job
from ..inputs.setup import Setup, set_up
from ..outputs.destination import check_folders, check_outputs, work_folder
from ..outputs.losses import WORDS, stated_in
from ..storage import AnyPath
from .budget import (
    Budget,
    assumed_psf,
    budget_for,
    check_disk,
    check_memory,
    disk_bytes,
    estimation_budget,
    goes_through_store,
)
from .peaks import may_outgrow, peak_warning
from .record import Messages, Observer, Record, Silent, describe_job, describe_tiling, plain

if TYPE_CHECKING:
    from ..outputs.store import Store

_SMALLEST_PSF = 3
_LISTED_METADATA = (
    "alpha",
    "profile",
    "curve",
    "times",
    "labels",
    "sky",
    "spectrum",
    "map",
    "no-data",
)


def store_for(job: Job) -> "Store":
    """The output itself, or the store that a single file is staged in."""
    from ..outputs.store import Store

    assert job.out
    return Store(job.out.resolve() if job.to_store else work_folder(job.out) / "store")


def set_up_or_resume(job: Job, scratch: AnyPath) -> Setup:
    """Set up a job. A stack that was begun in format 1 keeps its planes among the channels."""
    store = job.out if job.to_store else job.out and work_folder(job.out) / "store"
    state = read_state(store) if store else None
    if state and "record" in state and not job.overwrite:
        # It is repaired or refused. The report and the PSFs of its first run are not in the way.
        report, psf = (p if p and not p.exists() else None for p in (job.report, job.save_psf))
        job = replace(job, report=report, save_psf=psf)
    continued = state and not (state["complete"] and job.overwrite)
    if state and continued and state["format"] == 1 and "planes" in state["metadata"]:
        with journal.collecting(), suppress(InputError):
            if (setup := set_up(job, scratch, folded=True)).change_from(state["recipe"]) is None:
                return setup
    return set_up(job, scratch)


def check_run(setup: Setup, capacity: Capacity, written: int = 0) -> Budget:
    """Refuse a run that cannot end well whatever the blur, and give its first phase's budget."""
    check_outputs(setup)
    if setup.job.to_store:
        store_for(setup.job).check_writable(setup)
    first = first_budget(setup, capacity)
    check_disk(setup, capacity, written)
    return first


def first_budget(setup: Setup, capacity: Capacity) -> Budget:
    """The estimation's budget. Refuses a run whose memory is too small whatever the blur."""
    final = budget_for(setup, assumed_psf(setup, _SMALLEST_PSF), capacity)
    first = estimation_budget(setup, final, capacity)
    # The allowance is generous, so a run that has half of it may try.
    least = replace(first, per_task=first.per_task // 2)
    check_memory(setup, max(least, final, key=lambda budget: budget.peak), capacity)
    return first


def make_plan(job: Job, machines: Machines, observer: Observer, audit: bool = True) -> Record:
    """Plan a job. Without `audit` no pixel is read, and a finished store is assumed damaged."""
    capacity, messages = machines.capacity, Messages(observer)
    check_folders(job)
    with journal.collecting() as entries:
        # With a scratch folder the run's copies are counted. Only reading would make them.
        setup = set_up_or_resume(job, work_folder(job.out or Path("plan")))
        machines.seeing(setup.read_by_workers)
        staged = goes_through_store(setup, capacity)
        earlier = store_for(job).earlier_run(setup, repair=not job.overwrite) if staged else None
        first = check_run(setup, capacity, store_for(job).bytes_written() if earlier else 0)
        if earlier and audit:
            store_for(job).audit_for_repair(setup, machines, observer)
        given = setup.inputs.psfs if audit and may_outgrow(setup) else None
        if given is not None and (text := peak_warning(setup.inputs, given, setup.frames.dtype)):
            journal.warn(text)
        resumable = earlier and earlier.estimates
        psf = resumable.psf if resumable else assumed_psf(setup)
        stored = (
            (earlier.tile if earlier else None),
            resumable.frames.recording if resumable else None,
        )
        final = budget_for(setup, psf, capacity, *stored)
        if max(first.peak, final.peak) > capacity.memory:
            journal.warn(f"With a blur of {psf.sizes['dy']} px, the memory may not be enough.")
    messages.pass_on(entries)
    basis = "psf_size" if job.psf_size else "assumed"
    if setup.inputs.psfs is not None:
        basis = "given" if job.psf else "optics"
    stages = _stages(setup, len(final.tiling))
    plan = describe_job(setup) | {
        "input": _describe_input(setup),
        "stages": stages,
        "tasks": sum(stage["tasks"] or 1 for stage in stages),
        "psf": {"size": psf.sizes["dy"], "basis": "stored" if resumable else basis},
        "tiling": describe_tiling(final.tiling),
        "workers": {"processes": capacity.processes, "threads": final.threads},
        "memory": {
            "peak": max(first.peak, final.peak),
            "per_tile": final.per_task,
            "limit": capacity.memory,
        },
        "disk": disk_bytes(setup, capacity),
        "resumable": staged,
        "notices": messages.notices,
        "warnings": messages.warnings,
    }
    return dict(plain(plan))


def demand_of(job: Job, machines: Machines) -> Demand:
    plan = make_plan(job, machines, Silent(), audit=False)
    return Demand(plan["memory"]["peak"], plan["tasks"])


def _stages(setup: Setup, tiles: int) -> list[Record]:
    """Each table with its number of tasks, which for those on patches only the data can tell."""
    return [
        {
            "table": node.name,
            "stage": node.stage.name,
            "inputs": node.inputs,
            "tasks": tiles if node.stage.footprint else None if node.stage.per_patch else 1,
        }
        for node in setup.graph.nodes
    ]


def _describe_input(setup: Setup) -> Record:
    """How the first input's axes and metadata were understood."""
    first, metadata = setup.frames.first, setup.frames.metadata
    roles = {
        "t": "time points, each on its own"
        if setup.inputs.time_points > 1
        else "frames of one scene",
        "z": "planes, restored in 3-D" if setup.inputs.planes > 1 else "planes, each on its own",
        "c": "channels",
        "s": "colours that share a PSF" if metadata.colour else "channels",
        "y": "rows",
        "x": "columns",
    }
    names, colours, optics = metadata.channel_names, metadata.channel_colours, metadata.optics
    return {
        "name": first.name,
        "format": first.raster.format,
        "axes": [
            {"axis": axis, "size": first.sizes[axis] if axis in "yx" else size}
            | {"taken_as": roles[axis], **_sampling(axis, metadata)}
            for axis, size in zip(first.raster.axes, first.raster.shape, strict=True)
            if size > 1 or axis in "yx"
        ],
        "channels": [
            {
                "name": names[c] if names else None,
                "colour": colours[c] if colours else None,
                "optics": optics[c].model_dump(exclude_none=True) if optics else {},
            }
            for c in range(setup.frames.sizes["c"] if names or colours or optics else 0)
        ],
        "also": [WORDS[name] for name in stated_in(metadata) if name in _LISTED_METADATA],
    }


def _sampling(axis: str, metadata: Metadata) -> Record:
    steps, origins = metadata.pixel_size or (None, None), metadata.origin or (None, None)
    step, origin, unit = {
        "t": (metadata.time_step, metadata.time_origin, metadata.time_unit),
        "z": (metadata.plane_spacing, metadata.plane_origin, metadata.unit),
        "y": (steps[0], origins[0], metadata.unit),
        "x": (steps[1], origins[1], metadata.unit),
    }.get(axis, (None, None, None))
    return {"step": step, "origin": origin, "unit": unit if step or origin else None}
