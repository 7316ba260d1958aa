"""Many restorations on one scheduler, with one summary."""

from .collection import demand_of_any, failures, parts_of_job, plan_any, run_collection
from .entries import Defaults
from .running import batch_demand, run_batch

__all__ = [
    "Defaults",
    "batch_demand",
    "demand_of_any",
    "failures",
    "parts_of_job",
    "plan_any",
    "run_batch",
    "run_collection",
]
