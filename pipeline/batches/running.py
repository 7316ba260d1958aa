"""Running a batch's jobs side by side, with a bounded number in flight."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext

from dask.task_spec import Task
from dask.typing import Key

from ...graphs.graph import load_graph
from ...stages import journal
from ...stages.errors import InputError
from ...stages.model.registry import catalogue
from ..executors import Machines
from ..executors.processes import Processes, can_fork, forked
from ..outputs.claims import Owner, claim
from ..outputs.destination import check_address, check_replaceable
from ..run.record import Messages, Observer, Record
from ..storage import AnyPath, Url
from .attempt import attempt, attempt_if_small
from .entries import Defaults, Entry, read_entries
from .receipts import FOLDER
from .summary import FILES, Outcome, summarise, write_summary

MAX_IN_FLIGHT = 64
Receiver = Callable[[int, Outcome | None], None]


def run_batch(
    source: AnyPath, defaults: Defaults, machines: Machines, observer: Observer
) -> Record:
    start, folder = time.perf_counter(), defaults.folder
    with journal.recording() as own:
        entries = read_entries(source, defaults)
    Messages(observer).pass_on(own)
    if defaults.job.graph:  # a fault here would fail every job alike
        load_graph(defaults.job.graph)
    prepare_folder(source, defaults)
    with claim(folder / FILES[0]) as held:
        held.seize()
        outcomes = _run_all(entries, held.owner, machines, observer)
        summary = summarise(outcomes, time.perf_counter() - start)
        write_summary(folder, summary, defaults.reports)
    return summary


def prepare_folder(source: AnyPath, defaults: Defaults) -> None:
    folder = defaults.folder
    if isinstance(folder, Url):
        check_address(folder)
    for file in (folder / name for name in FILES[: 2 + defaults.reports]):
        if file.resolve() == source.resolve():
            raise InputError(f"{file}: is the job list, and the summary would replace it.")
        check_replaceable(file, defaults.job.overwrite or (folder / FOLDER).is_dir())
    try:
        for name in [FOLDER, "reports"][: 1 + defaults.reports]:
            (folder / name).mkdir(parents=True, exist_ok=True)
        if not (folder / FOLDER).is_dir():  # an object store has no empty folders
            (folder / FOLDER / "batch").write_bytes(b"")
    except OSError as error:
        raise InputError(f"{folder}: cannot be the results' folder: {error.strerror}.") from error


def _run_all(
    entries: list[Entry], batch: Owner, machines: Machines, observer: Observer
) -> list[Outcome]:
    capacity, outcomes = machines.capacity, {}

    def receive(number: int, outcome: Outcome | None) -> None:
        batch.check()
        if outcome:
            outcomes[number] = outcome
            for message in outcome.warnings if outcome.state == "done" else ():
                observer.warn(f"{outcome.name}: {message}")
            observer.advance("jobs")

    many = not capacity.remote and 1 < capacity.threads <= len(entries) // 2
    many = many and not isinstance(batch.out, Url)  # a client's connections survive no fork
    catalogue()  # loads the stages once, for all processes
    with forked(capacity.threads) if many and can_fork() else nullcontext() as processes:
        observer.expect("jobs", len(entries))
        if processes:
            _run_small_ones(entries, batch, processes, capacity.memory, receive)
    rest = {number: entry for number, entry in enumerate(entries) if number not in outcomes}
    _drive(rest, batch, machines, receive)
    return [outcomes[number] for number in range(len(entries))]


def _run_small_ones(
    entries: list[Entry], batch: Owner, processes: Processes, memory: int, receive: Receiver
) -> None:
    share = memory // (processes.count + 1)
    # Dask starts with the key that sorts last.
    numbers: dict[Key, int] = {f"job-{len(entries) - n:06}": n for n in range(len(entries))}
    tasks = [
        Task(key, attempt_if_small, entries[n], batch, memory, share) for key, n in numbers.items()
    ]

    def ended(key: Key, outcome: Outcome | EOFError | None) -> None:
        if isinstance(outcome, EOFError):
            reason = "the process that ran this job died, perhaps for lack of memory."
            outcome = Outcome(entries[numbers[key]].name, "failed", reason=reason)
        receive(numbers[key], outcome)

    processes.run(tasks, ended)


def _drive(entries: dict[int, Entry], batch: Owner, machines: Machines, receive: Receiver) -> None:
    """Run jobs on the one scheduler. These threads only wait for their tasks."""
    # Two jobs for each thread keep it busy while one of them is between phases.
    in_flight = min(2 * machines.capacity.threads * machines.capacity.processes, MAX_IN_FLIGHT)
    drivers = ThreadPoolExecutor(in_flight)
    try:
        futures = {
            drivers.submit(attempt, entry, batch, machines): n for n, entry in entries.items()
        }
        for future in as_completed(futures):
            receive(futures[future], future.result())
    finally:
        drivers.shutdown(wait=False, cancel_futures=True)
