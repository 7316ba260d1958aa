"""Running one job: check, estimate, restore the tiles, and write the outputs."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...graphs.crops import restore_crop
from ...graphs.estimation import Estimates, estimate, pack, unpack
from ...graphs.final_pass import FinalPass, run_final_pass
from ...graphs.result_check import can_check, check_result, inspecting, verdict
from ...graphs.tasks import TableLog
from ...graphs.tiling import Index, Tiling
from ...graphs.time_lapse import estimate_each
from ...stages import journal
from ...stages.journal import Choice, Journal
from ...stages.model import Array, Psfs, Source
from ...stages.model.ports import moved
from ...stages.model.psfs import blurs
from ...stages.operators.arrays import Shape
from ...stages.select.blurred_part import blurred_part
from ..executors import Machines
from ..formats.base.metadata import Metadata
from ..inputs.areas import box_of
from ..inputs.job import Job
from ..inputs.setup import Setup
from ..outputs.claims import Claim, claim
from ..outputs.dataset import labelled_strength, result_psf
from ..outputs.destination import check_folders, check_outputs, try_writing, work_folder
from ..outputs.pictures import write_picture
from ..outputs.psfs import write_psfs
from ..storage import AnyPath
from .budget import Budget, budget_for, check_memory, goes_through_store
from .cache import Cache
from .peaks import may_outgrow, peak_warning
from .planning import check_run, first_budget, set_up_or_resume, store_for
from .record import Messages, Observer, Record, describe_run, plain, tell_of_pixels

if TYPE_CHECKING:
    from ..outputs.store import Store
    from ..outputs.store.accounting import Audit
    from ..outputs.store.levels import Level


@dataclass(frozen=True)
class Result:
    record: Record
    psf: Psfs
    metadata: Metadata
    pixels: Array | None
    """(t, z, c, y, x), unless the picture went through a store."""
    strength: xr.DataArray | None


def run(job: Job, machines: Machines, observer: Observer) -> Result:
    with prepared(job, machines, observer) as ready:
        return ready.execute()


@contextmanager
def prepared(job: Job, machines: Machines, observer: Observer) -> Iterator["Run"]:
    """Lock a job's output and open its inputs."""
    start = time.perf_counter()
    check_folders(job)
    messages = Messages(observer)
    with journal.collecting() as own, _workplace(job) as (scratch, held):
        setup = set_up_or_resume(job, scratch)
        folders = [path.absolute().parent for path in job.outputs if isinstance(path, Path)]
        shared = [held.witness] if held else []
        machines = machines.seeing([*setup.read_by_workers, *folders, *shared])
        yield Run(setup, machines, messages, own, start, held)
    messages.pass_on(own)  # cleaning up may have warned


@contextmanager
def _workplace(job: Job) -> Iterator[tuple[AnyPath, Claim | None]]:
    """A scratch folder, and the claim to the output."""
    if job.out is None:
        with tempfile.TemporaryDirectory(prefix="unsmear-", ignore_cleanup_errors=True) as folder:
            yield Path(folder), None
    else:
        with claim(job.out) as held:
            yield held.scratch, held


@dataclass(frozen=True)
class Run:
    """A job that holds its output, and has computed nothing yet."""

    setup: Setup
    machines: Machines
    messages: Messages
    journal: journal.Journal
    start: float
    claim: Claim | None
    checked: dict[str, Choice] = field(default_factory=dict)
    """The artefacts that a trial of the final pass showed."""

    def execute(self) -> Result:
        staged = goes_through_store(self.setup, self.machines.capacity)
        result = self._through_store(store_for(self.setup.job)) if staged else self._in_memory()
        if self.setup.estimates_each and not self.setup.whole:
            Cache.of(self.setup).close()
        return result

    def estimate_only(self) -> Estimates:
        run = self._unassembled()
        return run._estimate(first_budget(run.setup, self.machines.capacity))

    def deferred(self) -> FinalPass:
        """Estimate, and give the final pass of the whole picture for the caller to schedule."""
        run, estimates = self._unassembled(), self.estimate_only()
        with run._final_pass(estimates) as (machines, tiling):
            return run._final(estimates, tiling, machines)

    def _unassembled(self) -> "Run":
        """This run as if it wrote a store, so that the result counts for nothing in its memory."""
        setup = self.setup.whole or self.setup
        return replace(self, setup=replace(setup, job=replace(setup.job, out=Path("lazy.zarr"))))

    def _in_memory(self) -> Result:
        setup, out = self.setup, self.setup.job.out
        budget = check_run(setup, self.machines.capacity)
        self._claim_outputs(long_names=bool(setup.frames.copied_bytes))
        estimates = self._estimate(budget)
        shape = setup.frames.sizes["t"], setup.frames.sizes["z"], *setup.shape
        pixels = np.empty(shape, setup.frames.dtype)
        with self._final_pass(estimates) as (machines, tiling):

            def collect(index: Index, tile: Array) -> None:
                tiling.on_dims(pixels, tiling.whole)[tiling.selection(tiling.region(index))] = tile

            trials: list[list[float]] = []
            final = self._final(estimates, tiling, machines, trials=trials)
            log, stats = run_final_pass(final, machines, self.messages.observer, collect)
            self._note_check(verdict(trials))
            self._tell_of_blurred_part(estimates, machines)
            if out:
                self._write_draft(Source.of(pixels), machines)
        counts, strength = stats.for_record(tiling.shape), stats.strength_map(tiling.shape)
        result = self._result(estimates, log, tiling, counts, strength, pixels)
        with self._report_and_psfs_first(result, estimates, Source.of(pixels)):
            if out:
                self._publish_file()
        return result

    def _through_store(self, store: "Store") -> Result:
        from ..outputs.store.accounting import complete_levels

        setup, job, observer = self.setup, self.setup.job, self.messages.observer
        budget = check_run(setup, self.machines.capacity, store.bytes_written())
        damage = store.audit_for_repair(setup, self.machines, observer) if job.to_store else None
        self._claim_outputs(long_names=True)
        assert self.claim
        earlier = store.earlier_run(setup, repair=bool(damage))
        if earlier:
            journal.notice(_resuming(job, damage))
        if earlier and earlier.estimates:
            self.messages.pass_on(self.journal, *earlier.estimates.logs.values())
            each = setup.estimates_each
            estimates = self._estimate_each(self.machines) if each else earlier.estimates
        else:
            estimates = self._estimate(budget)
        with self._final_pass(estimates, earlier.tile if earlier else None) as (machines, tiling):
            if earlier:
                levels = store.reopen(setup, earlier, estimates, tiling, self.claim, damage)
            else:
                levels = store.begin(setup, estimates, tiling, self.claim)
            self.messages.pass_on(self.journal)
            pixels = levels[0].as_source(setup.frames.sizes["z"])
            final = self._final(estimates, tiling, machines, levels[0])
            log, stats = run_final_pass(final, machines, observer)
            self._tell_of_blurred_part(estimates, machines)
            found = stats.for_record(tiling.shape), stats.strength_map(tiling.shape)
            counts, strength = store.recorded() or found
            again = partial(run_final_pass, final, machines, observer, None)
            complete_levels(levels if job.to_store else levels[:1], again, machines, observer)
            if job.to_store:
                store.flush()
            elif job.out:
                self._write_draft(pixels, machines)
        result = self._result(estimates, log, tiling, counts, strength)
        with self._report_and_psfs_first(result, estimates, pixels):
            if job.to_store:
                store.finish(levels, setup.frames.metadata, result.record, strength)
            else:
                self._publish_file()
        return result

    def _claim_outputs(self, long_names: bool) -> None:
        """Try what could fail at the end, and then take the output over from any earlier run."""
        for path in filter(None, (self.setup.job.report, self.setup.job.save_psf)):
            try_writing(path)
        if self.claim:
            if long_names:
                self.claim.check_path_length()
            self.claim.seize()
            if not self.claim.locked:  # an earlier run may just have ended
                check_outputs(self.setup)

    def _estimate(self, budget: Budget) -> Estimates:
        setup = self.setup
        self.messages.pass_on(self.journal)
        with self.machines.reserve(budget.own, budget.threads) as machines:
            if setup.inputs.psfs is not None:
                self._warn_of_peaks(setup.inputs.psfs, machines)
            if setup.estimates_each:
                estimates = self._estimate_each(machines)
            else:
                estimates = self._estimate_once(machines)
            self.messages.pass_on(*estimates.logs.values())
            if setup.inputs.psfs is None and estimates.frames.recording.counts.any():
                self._warn_of_peaks(estimates.psf, machines)
        return estimates

    def _warn_of_peaks(self, psf: Psfs, machines: Machines) -> None:
        arguments = self.setup.inputs, psf, self.setup.frames.dtype
        if may_outgrow(self.setup) and (text := machines.call("peaks", peak_warning, *arguments)):
            self.messages.pass_on(journal.Journal(warnings=[text]))

    def _tell_of_blurred_part(self, estimates: Estimates, machines: Machines) -> None:
        """Where a blind run found no blur in a whole picture, look for one in a part of it."""
        setup, frames = self.setup, estimates.frames
        inputs, (_, rows, columns) = setup.inputs, frames.shape
        one_picture = len(inputs.sources) == 1 and {*setup.sizes} == {*"cyx"}
        blind = inputs.psfs is None and not (inputs.within or setup.whole)
        if (
            not (one_picture and blind)
            or blurs(estimates.psf).any()
            or frames.recording.counts.any()
        ):
            return
        if box := machines.call("blurred-part", blurred_part, frames):
            advice = "add --within " + ",".join(f"{span.start}:{span.stop}" for span in box)
            if prod(span.stop - span.start for span in box) > 0.8 * rows * columns:
                advice = "give a mask of it to --within"  # it surrounds the sharp part
            journal.warn(
                "part of the picture looks blurred, though the rest is sharp. To find and remove "
                f"its blur, {advice}."
            )

    def _estimate_once(self, machines: Machines) -> Estimates:
        """The estimates are kept for another strength, another region or the whole picture."""
        setup, cache = self.setup, Cache.of(self.setup)
        if packed := cache.get("all"):
            journal.notice("the noise and the blur that an earlier run measured are reused.")
            return unpack(packed, setup.inputs)
        estimates = estimate(setup.graph, setup.inputs, machines, self.messages.observer)
        if setup.whole or cache.keeps_all:
            cache.put("all", pack(estimates))
        return estimates

    def _estimate_each(self, machines: Machines) -> Estimates:
        setup, observer = self.setup, self.messages.observer
        return estimate_each(setup.graph, setup.inputs, machines, observer, Cache.of(setup))

    @contextmanager
    def _final_pass(
        self, estimates: Estimates, tile: Shape | None = None
    ) -> Iterator[tuple[Machines, Tiling]]:
        budget = budget_for(
            self.setup, estimates.psf, self.machines.capacity, tile, estimates.frames.recording
        )
        check_memory(self.setup, budget, self.machines.capacity)
        with self.machines.reserve(budget.own, budget.threads) as machines:
            yield machines, budget.tiling

    def _final(
        self,
        estimates: Estimates,
        tiling: Tiling,
        machines: Machines,
        sink: "Level | None" = None,
        trials: list[list[float]] | None = None,
    ) -> FinalPass:
        """The pass, checked beforehand unless its own tiles can add to `trials`."""
        setup = self.setup
        final = FinalPass(
            setup.graph.result,
            estimates.frames,
            estimates.psf,
            tiling,
            sink,
            setup.job.dtype,
            estimates.each,
            copies=setup.job.strength == 0,
        )
        if setup.whole and setup.job.region:
            box = box_of(setup.job.region, setup.whole.frames.sources[0], "--region")
            return restore_crop(final, box, machines, self.messages.observer)
        if not can_check(final):
            return final
        if trials is not None and not machines.capacity.remote and "t" not in tiling.axes:
            return inspecting(final, trials)
        self._note_check(machines.call("check", check_result, final))
        return final

    def _note_check(self, entries: Journal) -> None:
        self.checked.update(entries.choices)
        self.messages.pass_on(entries)

    def _write_draft(self, pixels: Source, machines: Machines) -> None:
        """Write a single file as a task, so that on a cluster no pixel reaches the client."""
        self.messages.observer.expect("write", 1)
        assert self.claim
        arguments = (
            self.claim.draft,
            pixels,
            self.setup.frames.metadata,
            machines.threads_for_one_task(),
        )
        self.messages.pass_on(machines.call("write", _write_picture, *arguments))
        self.messages.observer.advance("write")

    def _publish_file(self) -> None:
        job = self.setup.job
        assert job.out and self.claim
        self.claim.publish()
        if (work_folder(job.out) / "store").exists():
            store_for(job).discard()

    def _result(
        self,
        estimates: Estimates,
        log: TableLog,
        tiling: Tiling,
        counts: dict[str, Any],
        strength: Array | None,
        pixels: Array | None = None,
    ) -> Result:
        setup = self.setup
        tell_of_pixels(counts, setup, bool(estimates.frames.recording.counts.any()))
        self.messages.pass_on(log, self.journal)
        logs = estimates.logs | {setup.graph.result.name: log}
        record = describe_run(setup, logs, estimates.psf, tiling) | {
            "pixels": counts,
            "check": self.checked,
            "notices": self.messages.notices,
            "warnings": self.messages.warnings,
            "seconds": round(time.perf_counter() - self.start, 3),
        }
        labelled = None if strength is None else labelled_strength(strength, tiling.shape)
        psf = result_psf(estimates, setup)
        return Result(plain(record), psf, setup.frames.metadata, pixels, labelled)

    @contextmanager
    def _report_and_psfs_first(
        self, result: Result, estimates: Estimates, pixels: Source
    ) -> Iterator[None]:
        """Write the report and the PSFs, and then let the result appear, even if they failed.

        The result comes last so that a kill never leaves it in the way of the same command.
        """
        job, frames, psf = self.setup.job, self.setup.frames, estimates.psf
        if estimates.each:  # the report shows the middle time point
            psf = estimates.each[len(estimates.each) // 2][1]
        if self.claim:
            self.claim.owner.check()
        try:
            if job.report:
                from ..report import write_report

                shown = moved(psf, *(-start for start, _ in job.region)) if job.region else psf
                page = job.report.absolute(), result.record, frames, pixels, shown, result.strength
                self.machines.call("report", write_report, *page)
            if job.save_psf:
                write_psfs(
                    job.save_psf,
                    psf,
                    (self.setup.whole or self.setup).frames,
                    estimates.frames.calibration(),
                    self.setup.inputs.within,
                )
                self.messages.pass_on(self.journal)
        except Exception:
            yield
            raise
        yield


def _resuming(job: Job, damage: "Audit | None") -> str:
    if not damage:
        return f"Resuming the unfinished run of {job.out}."
    return f"Repairing {job.out}. Files missing or damaged: {len(damage.faults):,}."


def _write_picture(
    path: AnyPath, pixels: Source, metadata: Metadata, threads: int
) -> journal.Journal:
    with journal.collecting() as entries:
        write_picture(path, pixels, metadata, threads)
    return entries
