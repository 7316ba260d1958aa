"""Running jobs side by side, with a bounded number in flight."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext

from dask.task_spec import Task
from dask.typing import Key

from ...stages.model.registry import catalogue
from ..executors import Machines
from ..executors.processes import Processes, can_fork, forked
from ..outputs.claims import Owner
from ..run.record import Observer
from ..storage import Url
from .attempt import attempt, attempt_if_small
from .entries import Entry
from .summary import Outcome

MAX_IN_FLIGHT = 64
Receiver = Callable[[int, Outcome | None], None]


def run_all(
    entries: list[Entry], batch: Owner, machines: Machines, observer: Observer
) -> list[Outcome]:
    """Run all jobs: the small ones in forked processes if that pays, and the rest in threads."""
    capacity, outcomes = machines.capacity, {}

    def receive(number: int, outcome: Outcome | None) -> None:
        batch.check()
        if outcome:
            outcomes[number] = outcome
            for message in outcome.warnings if outcome.state == "done" else ():
                observer.warn(f"{outcome.name}: {message}")
            observer.advance("jobs")

    worth_forking = not capacity.remote and 1 < capacity.threads <= len(entries) // 2
    # The connections to a URL's server do not survive a fork.
    forking = worth_forking and not isinstance(batch.out, Url) and can_fork()
    catalogue()  # loads the stages once, for all processes
    with forked(capacity.threads) if forking else nullcontext() as processes:
        observer.expect("jobs", len(entries))
        if processes:
            _run_in_processes(entries, batch, processes, capacity.memory, receive)
    rest = {number: entry for number, entry in enumerate(entries) if number not in outcomes}
    _run_in_threads(rest, batch, machines, receive)
    return [outcomes[number] for number in range(len(entries))]


def _run_in_processes(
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


def _run_in_threads(
    entries: dict[int, Entry], batch: Owner, machines: Machines, receive: Receiver
) -> None:
    """Run jobs on the one scheduler. These threads only wait for their tasks."""
    # Two jobs for each thread keep it busy while one of them is between phases.
    in_flight = min(2 * machines.capacity.threads * machines.capacity.processes, MAX_IN_FLIGHT)
    waiters = ThreadPoolExecutor(in_flight)
    try:
        futures = {
            waiters.submit(attempt, entry, batch, machines): n for n, entry in entries.items()
        }
        for future in as_completed(futures):
            receive(futures[future], future.result())
    finally:
        waiters.shutdown(wait=False, cancel_futures=True)
