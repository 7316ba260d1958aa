"""What a run asks of every worker, whenever that joins."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from distributed import Client, get_worker

from ...stages.errors import InputError, RunError
from ..sizes import format_bytes
from ..storage import AnyPath
from ..version import __version__
from .threads import memory_at_hand, one_thread_per_task


@dataclass(frozen=True)
class Requirements:
    version: str
    paths: tuple[AnyPath, ...] = ()
    memory_per_thread: int = 0

    def unmet(self, dask_worker: Any) -> str | None:
        """Why this worker cannot take part, or None if it can. It runs on the worker."""
        name = f"the worker {dask_worker.address}"
        if self.version != __version__:
            return _other_version(name, f"unsmear {__version__}", self.version)
        if missing := next((path for path in self.paths if not path.exists()), None):
            return (
                f"{name} cannot see {missing}.\nInputs and output must be in storage "
                "that all workers share, under the same path."
            )
        threads, memory = worker_capacity(dask_worker)
        if dask_worker.memory_manager.memory_limit and memory < threads * self.memory_per_thread:
            return (
                f"{name} has {format_bytes(memory // threads)} for each thread, but the run's "
                f"tasks were sized for {format_bytes(self.memory_per_thread)}. "
                "Give it more, or set a smaller --memory."
            )
        return None


def checked(
    requirements: Requirements, function: Callable[..., Any], /, *arguments: Any, **options: Any
) -> Any:
    """Check this worker, then call `function`. Every task does so, since workers can join late."""
    _admit(requirements)
    return function(*arguments, **options)


@lru_cache(maxsize=256)
def _admit(requirements: Requirements) -> None:
    if fault := requirements.unmet(get_worker()):
        raise RunError(fault)
    _limit_threads()


_limit_threads = lru_cache(one_thread_per_task)


def check_versions(client: Client, version: str, workers: Collection[str] | None = None) -> None:
    """Refuse another version of unsmear on these workers, or without any, on the scheduler."""

    # Being local, this function is sent as code, and so runs where unsmear is missing.
    def installed() -> str:
        try:
            from importlib import import_module

            return f"unsmear {import_module('unsmear.pipeline').__version__}"
        except ImportError:
            return "no unsmear"

    if workers is None:
        found = {"the scheduler": client.run_on_scheduler(installed)}
    else:
        answers = client.run(installed, workers=list(workers), on_error="ignore")
        found = {f"the worker {name}": answer for name, answer in answers.items()}
    for machine, answer in found.items():
        if answer != f"unsmear {version}":
            raise InputError(_other_version(machine, answer, version))


def worker_capacity(dask_worker: Any) -> tuple[int, int]:
    """This worker's threads, and the bytes that they may fill. It runs on the worker."""
    manager = dask_worker.memory_manager
    # Above this share of its limit a worker pauses.
    usable = (manager.memory_limit or 0) * (manager.memory_pause_fraction or 1)
    return dask_worker.state.nthreads, int(usable) or memory_at_hand()


def _other_version(machine: str, found: str, version: str) -> str:
    return (
        f"{machine} has {found}, but this is unsmear {version}. "
        "Install the same version on the scheduler and on every worker."
    )
