"""A first run that needs no files: draw a scene, shake it twice, and restore it."""

from .running import run_demo

__all__ = ["run_demo"]
