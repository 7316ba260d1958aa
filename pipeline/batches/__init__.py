"""Many restorations on one scheduler, with one summary."""

from .demand import batch_demand
from .entries import Defaults
from .running import run_batch

__all__ = ["Defaults", "batch_demand", "run_batch"]
