"""What the commands that compute have in common: the libraries, the machines and the display."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..executors import Machines
    from ..run.record import Observer


@contextmanager
def session(
    workers: int | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Iterator[tuple["Machines", "Observer"]]:
    _load_libraries()
    from ..executors import open_machines
    from .progress import watching

    with open_machines(workers, memory, scheduler) as machines, watching(quiet) as observer:
        yield machines, observer


@cache
def _load_libraries() -> None:
    """Import with the collector off, since all that is made here lives until the exit."""
    gc.disable()
    try:
        import_module("..run.running", __package__)
        import_module("dask.array")  # xarray does, as soon as it labels an array
        import_module("...stages.model.registry", __package__).catalogue()
    finally:
        gc.freeze()
        gc.enable()
