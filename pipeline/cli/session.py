"""What the commands that compute have in common: the libraries, the machines and the display."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..executors import Demand, Machines
    from ..run.record import Observer


@contextmanager
def session(
    options: Mapping[str, Any],
    quiet: bool = False,
    demand: "Callable[[Machines], Demand] | None" = None,
    dry: bool = False,
) -> Iterator[tuple["Machines", "Observer"]]:
    load_libraries()
    from ..calls import machines_for
    from .progress import watching

    with watching(quiet) as observer, machines_for(options, observer, demand, dry) as machines:
        yield machines, observer


@cache
def load_libraries() -> None:
    """Import with the collector off, since all that is made here lives until the exit."""
    gc.disable()
    try:
        import_module("..run.running", __package__)
        import_module("dask.array")  # xarray does, as soon as it labels an array
        import_module("...stages.model.registry", __package__).catalogue()
    finally:
        gc.freeze()
        gc.enable()
