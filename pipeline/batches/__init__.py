"""Many restorations on one scheduler, with one summary."""

from .collection import failures, parts_of_job, run_collection
from .demand import batch_demand
from .dispatch import demand_of_any, plan_any
from .entries import Defaults
from .running import run_batch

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
