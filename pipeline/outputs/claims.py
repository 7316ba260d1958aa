"""Which run may write an output.

Where the file system has locks, a second run is turned away. Everywhere, a small file beside the
output names the run that began last, and every write that matters reads it first.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from ...stages.errors import InputError, RunError
from ..storage import AnyPath, RequestError, entries_of, put, remove
from .destination import beside, work_folder

_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL


class TakenOverError(RunError):
    pass


@dataclass(frozen=True)
class Owner:
    """It goes with the tasks, which on a cluster can outlive their run."""

    out: AnyPath
    marker: AnyPath
    run: str

    def holds(self) -> bool:
        try:
            return self.marker.read_text() == self.run
        except FileNotFoundError:
            return False

    def check(self) -> None:
        if not self.holds():
            raise TakenOverError(f"{self.out}: another run has taken it over, so this one stops.")


@dataclass
class Claim:
    owner: Owner
    locked: bool
    seized: bool = False

    @property
    def scratch(self) -> AnyPath:
        """This run's own folder on the output's file system."""
        return self.owner.marker.with_name("scratch") / self.owner.run

    @property
    def witness(self) -> AnyPath:
        """A worker that sees this file has the very folder, not just one of the same name."""
        return self.scratch / "witness"

    def seize(self) -> None:
        """Stop any earlier run. That must wait until nothing can refuse this one."""
        if not self.seized:
            self.seized = True
            put(self.owner.marker, self.owner.run.encode(), sync=not self.locked)
            with suppress(FileNotFoundError):
                for folder in entries_of(self.scratch.parent):
                    if folder.name != self.owner.run:
                        remove(folder)
                        with suppress(OSError):
                            folder.unlink(missing_ok=True)

    def release(self) -> None:
        remove(self.scratch)
        if self.seized and self.owner.holds():
            self.owner.marker.unlink(missing_ok=True)
        for folder in (self.scratch.parent, self.owner.marker.parent):
            with suppress(OSError):  # it stays if it holds a store to resume
                folder.rmdir()


@contextmanager
def claim(out: AnyPath) -> Iterator[Claim]:
    """A killed run blocks nobody: the system drops its lock, and its marker is replaced."""
    with _lock(out) as locked:
        own = Claim(Owner(out, work_folder(out) / "owner", uuid4().hex), locked)
        try:
            put(own.witness, b"")
        except OSError as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}.") from error
        try:
            yield own
        except RequestError:  # clearing up would fail as slowly, and the next run does it
            raise
        except BaseException as error:
            with suppress(OSError, RequestError):  # the first error says more
                try:
                    if own.seized and isinstance(error, Exception):
                        own.owner.check()  # a run that was taken over fails in any manner
                finally:
                    own.release()
            raise
        own.release()


@contextmanager
def _lock(out: AnyPath) -> Iterator[bool]:
    file = beside(out, "lock")
    if not isinstance(file, Path):
        yield False
        return
    lock = FileLock(file, fallback_to_soft=False)  # a soft lock would outlive a killed run
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{out}: another run is writing it.") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise InputError(f"{out}: cannot be written: {error.strerror}.") from error
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):  # Windows removes it on release instead
            file.unlink()
        lock.release()
