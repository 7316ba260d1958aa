"""Running one job: check, estimate, restore the tiles, and write the outputs."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...graphs.estimation import Estimates, estimate
from ...graphs.final_pass import FinalPass, run_final_pass
from ...graphs.findings import Findings, map_cell
from ...graphs.tasks import Ledger
from ...graphs.tiling import Index, Tiling
from ...graphs.time_lapse import estimate_each
from ...stages import journal
from ...stages.model import Array, Psfs
from ...stages.operators.arrays import Shape
from ..executors import Machines
from ..formats.base.metadata import Metadata
from ..inputs.job import Job
from ..inputs.setup import Setup
from ..outputs.dataset import result_psf
from ..outputs.destination import check_folders, claim, remove, scratch_folder, work_folder
from ..outputs.pictures import write_picture
from ..outputs.psfs import write_psfs
from .budget import budget_for, check_memory, goes_through_store
from .cache import Cache
from .planning import check_run, set_up_or_resume, store_for
from .record import Messages, Observer, Record, describe_run, plain, tell_findings

if TYPE_CHECKING:
    from ..outputs.store import Store
    from ..outputs.store.levels import Level


@dataclass(frozen=True)
class Result:
    record: Record
    psf: Psfs
    metadata: Metadata
    pixels: Array | None
    """(c, y, x), unless the picture went through a store."""


def run(job: Job, machines: Machines, observer: Observer) -> Result:
    with prepared(job, machines, observer) as ready:
        return ready.execute()


@contextmanager
def prepared(job: Job, machines: Machines, observer: Observer) -> Iterator["Run"]:
    """Lock a job's output and open its inputs."""
    start = time.perf_counter()
    check_folders(job)
    with journal.recording() as own, _workplace(job) as (scratch, shared):
        setup = set_up_or_resume(job, scratch)
        folders = [path.absolute().parent for path in job.outputs]
        machines = machines.seeing([*setup.read_by_workers, *folders, *shared])
        yield Run(setup, machines, Messages(observer), own, start)


@contextmanager
def _workplace(job: Job) -> Iterator[tuple[Path, list[Path]]]:
    """A scratch folder, and files by which workers can tell that they see the output's folder."""
    if job.out is None:
        with tempfile.TemporaryDirectory(prefix="unsmear-") as folder:
            yield Path(folder), []
        return
    scratch = scratch_folder(job.out)
    with claim(job.out) as lock:
        try:
            yield scratch, [lock]
        finally:
            remove(scratch)
            with suppress(OSError):  # it stays if it holds a store to resume
                scratch.parent.rmdir()


@dataclass(frozen=True)
class Run:
    """A job that holds its output, and has computed nothing yet."""

    setup: Setup
    machines: Machines
    messages: Messages
    journal: journal.Journal
    start: float

    def execute(self) -> Result:
        staged = goes_through_store(self.setup, self.machines.capacity)
        result = self._through(store_for(self.setup.job)) if staged else self._in_memory()
        if self.setup.estimates_each:
            Cache.of(self.setup).clear()
        return result

    def _in_memory(self) -> Result:
        setup, out = self.setup, self.setup.job.out
        estimates = self._estimate()
        pixels = np.empty(setup.shape, setup.stack.dtype)
        with self._final_pass(estimates) as (machines, tiling):

            def collect(index: Index, tile: Array) -> None:
                tiling.on_dims(pixels, tiling.whole)[tiling.selection(tiling.region(index))] = tile

            ledger, findings = self._restore(estimates, machines, tiling, collect=collect)
            if out:
                self._write_draft(out, pixels, machines)
        record = self._record(estimates, ledger, findings, tiling)
        with self._after_extras(record, estimates, pixels):
            if out:
                _publish_file(setup.job)
        return Result(record, result_psf(estimates, setup), setup.stack.metadata, pixels)

    def _through(self, store: "Store") -> Result:
        from ..outputs.store.levels import Folded, build_pyramid

        setup, job = self.setup, self.setup.job
        earlier = store.resume(setup)
        if earlier:
            check_run(setup, self.machines.capacity, store.bytes_written())
            journal.notice(f"Resuming the unfinished run of {job.out}.")
            self.messages.pass_on(self.journal, *earlier[0].ledgers.values())
        estimates, tile = earlier or (self._estimate(), None)
        if earlier and setup.estimates_each:
            estimates = self._estimate_each(self.machines)
        with self._final_pass(estimates, tile) as (machines, tiling):
            if not earlier:
                store.begin(setup, estimates, tiling)
            levels = store.take_over(setup, tiling)
            ledger, findings = self._restore(estimates, machines, tiling, sink=levels[0])
            if job.to_store:
                build_pyramid(levels, machines, self.messages.observer)
                store.flush()
            elif job.out:
                self._write_draft(job.out, Folded(levels[0]), machines)
        record = self._record(estimates, ledger, findings, tiling)
        with self._after_extras(record, estimates, Folded(levels[0])):
            if job.to_store:
                store.finish(levels, setup.stack.metadata, record)
            else:
                _publish_file(job)
        return Result(record, result_psf(estimates, setup), setup.stack.metadata, None)

    def _estimate(self) -> Estimates:
        setup = self.setup
        budget = check_run(setup, self.machines.capacity)
        self.messages.pass_on(self.journal)
        with self.machines.reserve(budget.own, budget.threads) as machines:
            if setup.estimates_each:
                estimates = self._estimate_each(machines)
            else:
                estimates = estimate(setup.graph, setup.inputs, machines, self.messages.observer)
        self.messages.pass_on(*estimates.ledgers.values())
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

    def _restore(
        self,
        estimates: Estimates,
        machines: Machines,
        tiling: Tiling,
        sink: "Level | None" = None,
        collect: Callable[[Index, Array], None] | None = None,
    ) -> tuple[Ledger, Findings]:
        setup = self.setup
        final = FinalPass(
            setup.graph.result,
            estimates.frames,
            estimates.psf,
            tiling,
            sink,
            setup.job.dtype,
            estimates.each,
        )
        return run_final_pass(final, machines, self.messages.observer, collect)

    def _write_draft(self, out: Path, pixels: Any, machines: Machines) -> None:
        """Write a single file as a task, so that on a cluster no pixel reaches the client."""
        self.messages.observer.expect("write", 1)
        arguments = _draft(out), pixels, self.setup.stack.metadata, machines.threads_for_one_task()
        self.messages.pass_on(machines.call("write", _write_picture, *arguments))
        self.messages.observer.advance("write")

    def _record(
        self, estimates: Estimates, ledger: Ledger, findings: Findings, tiling: Tiling
    ) -> Record:
        tell_findings(findings, self.setup)
        self.messages.pass_on(ledger, self.journal)
        ledgers = estimates.ledgers | {self.setup.graph.result.name: ledger}
        record = describe_run(self.setup, ledgers, estimates.psf, tiling) | {
            "pixels": asdict(findings) | {"cell": map_cell(tiling.shape[-2:])},
            "notices": self.messages.notices,
            "warnings": self.messages.warnings,
            "seconds": round(time.perf_counter() - self.start, 3),
        }
        return dict(plain(record))

    @contextmanager
    def _after_extras(self, record: Record, estimates: Estimates, pixels: Any) -> Iterator[None]:
        """Write the report and the PSFs, and then let the result appear, even if they failed.

        The result comes last so that a kill never leaves it in the way of the same command.
        """
        job, stack, psf = self.setup.job, self.setup.stack, estimates.psf
        if estimates.each:  # the report shows the middle time point
            psf = estimates.each[len(estimates.each) // 2][1]
        try:
            if job.report:
                from ..report import write_report

                page = job.report.absolute(), record, stack, pixels, psf
                self.machines.call("report", write_report, *page)
            if job.save_psf:
                write_psfs(job.save_psf, psf, stack, estimates.frames.calibration())
                self.messages.pass_on(self.journal)
        except Exception:
            yield
            raise
        yield


def _draft(out: Path) -> Path:
    """What a killed writer leaves in the scratch folder, the next run clears away."""
    return scratch_folder(out) / out.name


def _write_picture(path: Path, pixels: Any, metadata: Metadata, threads: int) -> journal.Journal:
    with journal.recording() as entries:
        write_picture(path, pixels, metadata, threads)
    return entries


def _publish_file(job: Job) -> None:
    assert job.out
    _draft(job.out).replace(job.out.resolve())
    if (work_folder(job.out) / "store").exists():
        store_for(job).discard()
