"""Runs that need no files: the demo, and the tutorials' inputs."""

from .examples import write_example
from .running import run_demo

__all__ = ["run_demo", "write_example"]
