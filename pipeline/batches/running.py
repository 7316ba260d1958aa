"""Running a batch's jobs side by side. Threads here only drive jobs; Dask does their work."""

import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from pathlib import Path

from ...graphs.graph import load_graph
from ...stages import journal
from ...stages.errors import InputError
from ..destination import check_replaceable, claim
from ..executors import Machines
from ..faults import explain
from ..record import Messages, Observer, Record
from ..run import Run, prepared
from .entries import Defaults, Entry, read_entries
from .receipts import FOLDER, Receipt, identity
from .summary import FILES, Outcome, summarise, write_summary

MAX_IN_FLIGHT = 64


class _Silent(Observer):
    """A job's messages wait in its record, so that those of several jobs do not mingle."""

    def notice(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


def run_batch(source: Path, defaults: Defaults, machines: Machines, observer: Observer) -> Record:
    start, folder = time.perf_counter(), defaults.folder
    with journal.recording() as own:
        entries = read_entries(source, defaults)
    Messages(observer).pass_on(own)
    if defaults.job.graph:  # a fault here would fail every job alike
        load_graph(defaults.job.graph)
    _prepare_folder(source, defaults)
    with claim(folder / FILES[0]):
        outcomes = _run_all(entries, machines, observer)
        summary = summarise(outcomes, time.perf_counter() - start)
        write_summary(folder, summary, defaults.reports)
    return summary


def _prepare_folder(source: Path, defaults: Defaults) -> None:
    folder = defaults.folder
    for file in (folder / name for name in FILES[: 2 + defaults.reports]):
        if file.resolve() == source.resolve():
            raise InputError(f"{file}: is the job list, and the summary would replace it.")
        check_replaceable(file, defaults.job.overwrite or (folder / FOLDER).is_dir())
    try:
        for name in [FOLDER, "reports"][: 1 + defaults.reports]:
            (folder / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be the results' folder: {error.strerror}.") from error


def _run_all(entries: list[Entry], machines: Machines, observer: Observer) -> list[Outcome]:
    # Two jobs for each thread keep it busy while one of them is between phases.
    in_flight = min(2 * machines.capacity.threads * machines.capacity.processes, MAX_IN_FLIGHT)
    drivers = ThreadPoolExecutor(in_flight)
    observer.expect("jobs", len(entries))
    try:
        futures = [drivers.submit(_attempt, entry, machines) for entry in entries]
        for future in as_completed(futures):
            outcome = future.result()
            for message in outcome.warnings if outcome.state == "done" else ():
                observer.warn(f"{outcome.name}: {message}")
            observer.advance("jobs")
        return [future.result() for future in futures]
    finally:
        drivers.shutdown(wait=False, cancel_futures=True)


def _attempt(entry: Entry, machines: Machines) -> Outcome:
    if entry.job is None or entry.job.out is None:
        return Outcome(entry.name, "failed", reason=entry.fault)
    start, job = time.perf_counter(), entry.job
    outcome = Outcome(entry.name, "failed", frames=[str(frame) for frame in job.frames])
    try:
        # The receipt, not the run, decides what may be replaced.
        with prepared(replace(job, overwrite=True), machines, _Silent()) as ready:
            ran, warnings = _bring_up_to_date(ready, Receipt(entry.job.out), job.overwrite)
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


def _bring_up_to_date(ready: Run, receipt: Receipt, overwrite: bool) -> tuple[bool, list[str]]:
    """Run a job unless its result is current. Give whether it ran, and its warnings."""
    setup, job, earlier = ready.setup, ready.setup.job, receipt.read()
    present = [path for path in job.outputs if path.exists()]
    if earlier and earlier.get("job") == identity(setup) and present == job.outputs:
        return False, earlier["warnings"]
    if earlier is None and present and not overwrite:
        raise InputError(
            f"{present[0]}: exists, and this batch did not write it. Replace it with --overwrite."
        )
    receipt.open()
    try:
        warnings = ready.execute().record["warnings"]
    except Exception:
        if earlier is None and (present or not receipt.out.exists()):
            receipt.withdraw()  # whatever is or comes there is not the batch's to replace
        raise
    receipt.close(setup, warnings)
    return True, warnings
