"""Planning a job, whether it is one picture or a collection."""

from ..executors import Demand, Machines
from ..inputs.job import Job
from ..run.planning import demand_of, make_plan
from ..run.record import Observer, Record, Silent
from .collection import parts_of_job, plan_collection


def plan_any(job: Job, machines: Machines, observer: Observer) -> Record:
    if parts := parts_of_job(job):
        return plan_collection(job, parts, machines, observer)
    return make_plan(job, machines, observer)


def demand_of_any(job: Job, machines: Machines) -> Demand:
    if parts := parts_of_job(job):
        plan = plan_collection(job, parts, machines, Silent())
        return Demand(plan["memory"]["peak"], plan["tasks"])
    return demand_of(job, machines)
