"""Running a batch, from its list to its summary, and sizing a cluster for it."""

import time
from dataclasses import replace

from ...graphs.graph import load_graph
from ...stages import journal
from ...stages.errors import InputError
from ..executors import Demand, Machines
from ..inputs.job import Job
from ..inputs.setup import set_up
from ..outputs.claims import claim
from ..outputs.destination import check_address, check_replaceable
from ..run.record import Messages, Observer, Record
from ..storage import AnyPath, Url
from .attempt import STAMPS, Stamp, is_current
from .collection import attempt_collection, demand_of_any, parts_of_job
from .entries import Defaults, read_entries
from .side_by_side import run_all
from .summary import FILES, summarise, write_summary

_PLANNED_JOBS = 32


def run_batch(
    source: AnyPath, defaults: Defaults, machines: Machines, observer: Observer
) -> Record:
    """Run the jobs of a folder or a list that are not up to date, and return the summary."""
    start, folder, messages = time.perf_counter(), defaults.folder, Messages(observer)
    with journal.collecting() as own:
        entries = read_entries(source, defaults)
    messages.pass_on(own)
    if defaults.job.graph:  # a fault here would fail every job alike
        load_graph(defaults.job.graph)
    _prepare_folder(source, defaults)
    with journal.collecting() as own, claim(folder / FILES[0]) as held:
        held.seize()
        collections = {
            n for n, entry in enumerate(entries) if entry.job and parts_of_job(entry.job)
        }
        single = [entry for n, entry in enumerate(entries) if n not in collections]
        done = iter(run_all(single, held.owner, machines, observer))
        outcomes = [
            attempt_collection(entry, machines, observer) if n in collections else next(done)
            for n, entry in enumerate(entries)
        ]
        summary = summarise(outcomes, time.perf_counter() - start)
        write_summary(folder, summary, defaults.reports)
    messages.pass_on(own)
    return summary


def batch_demand(source: AnyPath, defaults: Defaults, machines: Machines) -> Demand:
    """What a batch needs of a cluster, estimated from the plans of a sample of its due jobs."""
    with journal.collecting():  # drops the messages, which the batch itself will give
        jobs = (entry.job for entry in read_entries(source, defaults) if entry.job)
        due = list(filter(_is_due, jobs))
    _prepare_folder(source, defaults)
    sample = due[:: max(len(due) // _PLANNED_JOBS, 1)]
    demands = [_demand(job, machines) for job in sample]
    tasks = sum(demand.tasks for demand in demands) * len(due) // max(len(sample), 1)
    return Demand(max((demand.memory for demand in demands), default=0), tasks)


def _is_due(job: Job) -> bool:
    assert job.out
    if not (stamped := Stamp(job.out).read()):
        return True
    try:
        return not is_current(stamped, set_up(job))
    except InputError:
        return True


def _demand(job: Job, machines: Machines) -> Demand:
    try:
        return demand_of_any(replace(job, overwrite=True), machines)
    except InputError:  # the job will fail in its turn, and stop no other
        return Demand(0, 1)


def _prepare_folder(source: AnyPath, defaults: Defaults) -> None:
    """Make the results' folder, unless the summary could not be written there."""
    folder = defaults.folder
    if isinstance(folder, Url):
        check_address(folder)
    for file in (folder / name for name in FILES[: 2 + defaults.reports]):
        if file.resolve() == source.resolve():
            raise InputError(f"{file}: is the job list, and the summary would replace it.")
        check_replaceable(file, defaults.job.overwrite or (folder / STAMPS).is_dir())
    try:
        for name in [STAMPS, "reports"][: 1 + defaults.reports]:
            (folder / name).mkdir(parents=True, exist_ok=True)
        if not (folder / STAMPS).is_dir():  # an object store has no empty folders
            (folder / STAMPS / "batch").write_bytes(b"")
    except OSError as error:
        raise InputError(f"{folder}: cannot be the results' folder: {error.strerror}.") from error
