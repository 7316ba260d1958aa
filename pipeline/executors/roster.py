"""Watching a cluster's workers come and go."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from threading import Lock

from distributed import Client

from ...stages.errors import InputError, RunError
from ..version import __version__
from .patience import in_words, seconds_for
from .requirements import check_versions

LOOK_SECONDS = 1.0
_SILENT_SECONDS = 2.0


@dataclass
class Roster:
    """The threads that wait for tasks take turns to look, so it needs no thread of its own."""

    client: Client
    tell: Callable[[str], None]
    tend: Callable[[], None] = lambda: None
    """Replaces workers, if the run started them itself."""
    workers: Mapping[str, int] = field(default_factory=dict)
    """The threads at each address."""
    started: bool = False
    """Whether the run has begun, after which no fault of a worker is one of the input."""
    _fault: str | None = None
    _looked: float = float("-inf")
    _staffed: float = field(default_factory=time.monotonic)
    _told: bool = False
    _turn: Lock = field(default_factory=Lock)

    @property
    def threads(self) -> int:
        return sum(self.workers.values())

    def look(self, at_once: bool = False) -> None:
        """Check newcomers, and give up on a cluster that stays empty."""
        due = at_once or time.monotonic() - self._looked >= LOOK_SECONDS
        if due and not self._fault and self._turn.acquire(blocking=at_once):
            try:
                self._look()
            except InputError as error:
                self._fault = str(error)
            finally:
                self._looked = time.monotonic()
                self._turn.release()
        if self._fault:
            raise (RunError if self.started else InputError)(self._fault)

    def _look(self) -> None:
        workers = self.client.nthreads()
        if newcomers := workers.keys() - self.workers.keys():
            check_versions(self.client, __version__, newcomers)
        self.workers = workers
        self.tend()
        if workers:
            self._staffed, self._told = time.monotonic(), False
            return
        waited, bound = time.monotonic() - self._staffed, seconds_for("workers")
        if waited >= bound:
            raise InputError(
                f"the cluster has had no workers for {in_words(bound)}. Start some, or wait "
                "longer with DASK_UNSMEAR__WAIT__WORKERS=48h."
            )
        if waited >= _SILENT_SECONDS and not self._told:
            self.tell(f"The cluster has no workers. Waiting up to {in_words(bound)} for one.")
            self._told = True
