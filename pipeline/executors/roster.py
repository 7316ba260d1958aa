"""Watching a cluster's workers come and go."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from threading import Lock

from distributed import Client

from ...stages.errors import InputError, RunError
from ..sizes import format_seconds
from ..version import __version__
from .connecting import longest_wait
from .requirements import check_versions

POLL_SECONDS = 1.0
_SILENT_SECONDS = 2.0


@dataclass
class Roster:
    """A cluster's current workers. The threads that wait for tasks take turns to poll for them."""

    client: Client
    tell: Callable[[str], None]
    replace_workers: Callable[[], None] = lambda: None
    """Does nothing unless the run started the workers itself."""
    workers: Mapping[str, int] = field(default_factory=dict)
    """The number of threads at each worker's address."""
    started: bool = False
    """Once the run has begun, a bad worker is a `RunError` and no longer an `InputError`."""
    _fault: str | None = None
    _polled_at: float = float("-inf")
    _had_workers_at: float = field(default_factory=time.monotonic)
    _told: bool = False
    _lock: Lock = field(default_factory=Lock)

    @property
    def threads(self) -> int:
        return sum(self.workers.values())

    def poll(self, at_once: bool = False) -> None:
        """Check the versions of new workers, and give up on a cluster that stays empty."""
        due = at_once or time.monotonic() - self._polled_at >= POLL_SECONDS
        if due and not self._fault and self._lock.acquire(blocking=at_once):
            try:
                self._poll()
            except InputError as error:
                self._fault = str(error)
            finally:
                self._polled_at = time.monotonic()
                self._lock.release()
        if self._fault:
            raise (RunError if self.started else InputError)(self._fault)

    def _poll(self) -> None:
        workers = self.client.nthreads()
        if newcomers := workers.keys() - self.workers.keys():
            check_versions(self.client, __version__, newcomers)
        self.workers = workers
        self.replace_workers()
        if workers:
            self._had_workers_at, self._told = time.monotonic(), False
            return
        waited, bound = time.monotonic() - self._had_workers_at, longest_wait("workers")
        if waited >= bound:
            raise InputError(
                f"the cluster has had no workers for {format_seconds(bound)}. Start some, or wait "
                "longer with DASK_UNSMEAR__WAIT__WORKERS=48h."
            )
        if waited >= _SILENT_SECONDS and not self._told:
            self.tell(f"The cluster has no workers. Waiting up to {format_seconds(bound)} for one.")
            self._told = True
