"""Bringing one job of a batch up to date. Any error becomes its outcome, and stops no other job."""

import json
import time
from dataclasses import dataclass, replace
from typing import Any

from ...stages.errors import InputError
from ..executors import Machines, open_machines
from ..faults import explain
from ..formats.zarr.state import read_state
from ..inputs.setup import Setup
from ..outputs.claims import Owner
from ..run.budget import is_small
from ..run.record import Silent
from ..run.running import Run, prepared
from ..storage import AnyPath, delete, put, redacted
from .entries import Entry
from .summary import Outcome

STAMPS = ".unsmear"
"""The folder of stamps, in the results' folder."""


@dataclass(frozen=True)
class Stamp:
    """A small file that says that the batch wrote `out`, and once it is finished, from what."""

    out: AnyPath

    @property
    def _file(self) -> AnyPath:
        return self.out.parent / STAMPS / f"{self.out.name}.json"

    def read(self) -> dict[str, Any] | None:
        """None if the batch never began this result; empty if it did not finish it."""
        try:
            return dict(json.loads(self._file.read_bytes()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            return {}

    def mark_begun(self) -> None:
        put(self._file, b"{}")

    def mark_finished(self, setup: Setup, warnings: list[str]) -> None:
        content = {"recipe": setup.recipe, "tile": setup.job.tile, "warnings": warnings}
        put(self._file, json.dumps(content).encode())

    def delete(self) -> None:
        delete(self._file)


def is_current(stamped: dict[str, Any], setup: Setup) -> bool:
    """Whether a stamp's content describes a finished run of this job, with all its outputs."""
    finished = "recipe" in stamped and stamped["tile"] == setup.job.tile
    finished = finished and all(path.exists() for path in setup.job.outputs)
    if setup.job.out and setup.job.to_store:  # a repair may have been interrupted
        finished = finished and bool((read_state(setup.job.out) or {}).get("complete"))
    return finished and not setup.change_from(stamped["recipe"])


def attempt_if_small(entry: Entry, batch: Owner, memory: int, share: int) -> Outcome | None:
    """`attempt` in a forked process. It plans with all the `memory`, to choose the usual tile."""
    with open_machines(workers=1, memory=memory) as machines:
        return attempt(entry, batch, machines, share)


def attempt(
    entry: Entry, batch: Owner, machines: Machines, share: int | None = None
) -> Outcome | None:
    """Bring a job up to date, or return None if it is too large for a given `share` of memory."""
    if entry.job is None or entry.job.out is None:
        return Outcome(entry.name, "failed", reason=entry.fault)
    start, job = time.perf_counter(), entry.job
    outcome = Outcome(entry.name, "failed", frames=list(map(redacted, job.frames)))
    try:
        # The stamp, not the run, decides what may be replaced.
        overwrite = job.overwrite or not entry.damaged
        with prepared(replace(job, overwrite=overwrite), machines, Silent()) as ready:
            if share and not is_small(ready.setup, machines.capacity, share):
                return None
            if job.member:
                ran, warnings = _bring_member_up_to_date(ready, batch, job.overwrite, entry.damaged)
            else:
                ran, warnings = _bring_up_to_date(ready, batch, Stamp(entry.job.out), job.overwrite)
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


def _bring_member_up_to_date(
    ready: Run, batch: Owner, overwrite: bool, damaged: bool
) -> tuple[bool, list[str]]:
    """`_bring_up_to_date` for a part of a collection, whose store serves as its stamp."""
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
    ready: Run, batch: Owner, stamp: Stamp, overwrite: bool
) -> tuple[bool, list[str]]:
    """Run a job unless its result is current. Give whether it ran, and its warnings."""
    setup, job, earlier = ready.setup, ready.setup.job, stamp.read()
    present = [path for path in job.outputs if path.exists()]
    if earlier and is_current(earlier, setup):
        return False, earlier["warnings"]
    if earlier is None and present and not overwrite:
        raise InputError(
            f"{present[0]}: exists, and this batch did not write it. Replace it with --overwrite."
        )
    assert ready.claim
    batch.check()  # a batch that was taken over must not take jobs back
    ready.claim.seize()
    stamp.mark_begun()
    try:
        warnings = ready.execute().record["warnings"]
    except Exception:
        never_written = earlier is None and (present or not stamp.out.exists())
        if never_written and ready.claim.owner.holds():
            stamp.delete()  # or a later batch would take a user's file of that name for its own
        raise
    stamp.mark_finished(setup, warnings)
    return True, warnings
