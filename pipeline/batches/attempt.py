"""One job of a batch. Whatever happens to it becomes its outcome, and stops no other."""

import time
from dataclasses import replace

from ...stages.errors import InputError
from ..executors import Machines, open_machines
from ..faults import explain
from ..formats.zarr.state import read_state
from ..outputs.claims import Owner
from ..run.budget import is_small
from ..run.record import Silent
from ..run.running import Run, prepared
from ..storage import redacted
from .entries import Entry
from .receipts import Receipt, is_current
from .summary import Outcome


def attempt_if_small(entry: Entry, batch: Owner, memory: int, share: int) -> Outcome | None:
    """In a process of its own. It is told all the memory, so that it chooses the usual tile."""
    with open_machines(workers=1, memory=memory) as machines:
        return attempt(entry, batch, machines, share)


def attempt(
    entry: Entry, batch: Owner, machines: Machines, share: int | None = None
) -> Outcome | None:
    """Bring a job up to date. With a `share` of memory, leave a job that is not small in it."""
    if entry.job is None or entry.job.out is None:
        return Outcome(entry.name, "failed", reason=entry.fault)
    start, job = time.perf_counter(), entry.job
    outcome = Outcome(entry.name, "failed", frames=list(map(redacted, job.frames)))
    try:
        # The receipt, not the run, decides what may be replaced.
        overwrite = job.overwrite or not entry.damaged
        with prepared(replace(job, overwrite=overwrite), machines, Silent()) as ready:
            if share and not is_small(ready.setup, machines.capacity, share):
                return None
            if job.member:
                ran, warnings = _complete_member(ready, batch, job.overwrite, entry.damaged)
            else:
                receipt = Receipt(entry.job.out)
                ran, warnings = _bring_up_to_date(ready, batch, receipt, job.overwrite)
        outcome = replace(
            outcome,
            state="done" if ran else "skipped",
            reason=None if ran else "unchanged",
            output=entry.job.out.name,
            report=f"reports/{job.report.name}" if job.report else None,
            warnings=warnings,
        )
    except Exception as error:
        outcome = replace(outcome, reason=explain(error)[1])
    return replace(outcome, seconds=round(time.perf_counter() - start, 3))


def _complete_member(
    ready: Run, batch: Owner, overwrite: bool, damaged: bool
) -> tuple[bool, list[str]]:
    """A field of a plate needs no receipt, since it is a store and knows its own recipe."""
    assert ready.setup.job.out
    state = read_state(ready.setup.job.out)
    change = state and ready.setup.change_from(state["recipe"])
    if state and state["complete"] and not change and not damaged:
        return False, state["record"]["warnings"]
    if change and not overwrite:
        raise InputError(f"an earlier run restored it with {change}. Replace it with --overwrite.")
    batch.check()
    return True, ready.execute().record["warnings"]


def _bring_up_to_date(
    ready: Run, batch: Owner, receipt: Receipt, overwrite: bool
) -> tuple[bool, list[str]]:
    """Run a job unless its result is current. Give whether it ran, and its warnings."""
    setup, job, earlier = ready.setup, ready.setup.job, receipt.read()
    present = [path for path in job.outputs if path.exists()]
    if earlier and is_current(earlier, setup) and present == job.outputs:
        return False, earlier["warnings"]
    if earlier is None and present and not overwrite:
        raise InputError(
            f"{present[0]}: exists, and this batch did not write it. Replace it with --overwrite."
        )
    assert ready.claim
    batch.check()  # a batch that was taken over must not take jobs back
    ready.claim.seize()
    receipt.open()
    try:
        warnings = ready.execute().record["warnings"]
    except Exception:
        unfinished = earlier is None and (present or not receipt.out.exists())
        if unfinished and ready.claim.owner.holds():
            receipt.withdraw()  # whatever is or comes there is not the batch's to replace
        raise
    receipt.close(setup, warnings)
    return True, warnings
