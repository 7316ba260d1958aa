"""What a batch needs of a cluster that is yet to be started."""

from dataclasses import replace

from ...stages import journal
from ...stages.errors import InputError
from ..executors import Demand, Machines
from ..inputs.job import Job
from ..inputs.setup import set_up
from ..storage import AnyPath
from .dispatch import demand_of_any
from .entries import Defaults, read_entries
from .receipts import Receipt, is_current
from .running import prepare_folder

_PLANNED_JOBS = 32


def batch_demand(source: AnyPath, defaults: Defaults, machines: Machines) -> Demand:
    """From the plans of some of the jobs that are due, evenly spread over the list."""
    with journal.recording():  # the batch itself will tell
        due = [e.job for e in read_entries(source, defaults) if e.job and _is_due(e.job)]
    prepare_folder(source, defaults)
    some = due[:: max(len(due) // _PLANNED_JOBS, 1)]
    demands = [_demand(job, machines) for job in some]
    tasks = sum(demand.tasks for demand in demands) * len(due) // max(len(some), 1)
    return Demand(max((demand.memory for demand in demands), default=0), tasks)


def _is_due(job: Job) -> bool:
    assert job.out
    if not (note := Receipt(job.out).read()) or not all(path.exists() for path in job.outputs):
        return True
    try:
        return not is_current(note, set_up(job))
    except InputError:
        return True


def _demand(job: Job, machines: Machines) -> Demand:
    try:
        return demand_of_any(replace(job, overwrite=True), machines)
    except InputError:  # it fails in its turn, and stops no other
        return Demand(0, 1)
