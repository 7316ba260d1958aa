"""Many restorations on one scheduler, with one summary."""

from .entries import Defaults
from .running import run_batch

__all__ = ["Defaults", "run_batch"]
