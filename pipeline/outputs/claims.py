"""One run's exclusive use of an output, and its working files beside that output.

Where the file system has locks, a second run is refused. Everywhere, a marker file names the run
that began last, and each write of a result reads it first.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from ...stages import journal
from ...stages.errors import InputError, RunError
from ..storage import (
    AnyPath,
    RequestError,
    ResultKeptError,
    delete,
    extension_of,
    lies_in,
    publish,
    put,
    remove_tree,
    sorted_entries,
)
from .destination import hidden_sibling, work_folder

_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL
_RESUMABLE = "store", "series"
"""The folders in a work folder that outlast a run, for the next one to resume."""
_LONGEST_WORKING_NAME = 64
"""Of any file below the scratch folder, in a run that makes a store or a copy of an input."""


@dataclass(frozen=True)
class Owner:
    """A run's right to write `out`. Tasks carry it, since on a cluster they can outlive the run."""

    out: AnyPath
    marker: AnyPath
    run: str

    def holds(self) -> bool:
        try:
            return self.marker.read_bytes() == self.run.encode()
        except FileNotFoundError:
            return False

    def check(self) -> None:
        if not self.holds():
            raise RunError(f"{self.out}: another run has taken it over, so this one stops.")


@dataclass
class Claim:
    owner: Owner
    locked: bool
    """False where the file system has no locks."""
    seized: bool = False

    @property
    def scratch(self) -> AnyPath:
        """This run's own folder on the output's file system. The next run deletes a stale one."""
        return self.owner.marker.with_name(self.owner.run)

    @property
    def witness(self) -> AnyPath:
        """A worker that sees this file shares the folder, and has not just one of the same name."""
        return self.scratch / "witness"

    @property
    def draft(self) -> AnyPath:
        """Where a single-file result waits for `publish`."""
        return self.scratch / f"result{extension_of(self.owner.out)}"

    def seize(self) -> None:
        """Stop any earlier run. Call it only when nothing can refuse this run any more."""
        if self.seized:
            return
        self.seized = True
        put(self.owner.marker, self.owner.run.encode(), sync=not self.locked)
        with suppress(FileNotFoundError):
            for entry in sorted_entries(self.scratch.parent):
                if entry.name not in (self.owner.run, *_RESUMABLE) and entry.is_dir():
                    clear_away(entry)

    def check_path_length(self) -> None:
        """Refuse an output whose store would exceed the longest path, 259 letters on Windows."""
        if isinstance(self.scratch, Path):
            try:
                (self.scratch / "witness".ljust(_LONGEST_WORKING_NAME, "-")).touch()
            except OSError as error:
                if error.errno in (errno.ENOENT, errno.ENAMETOOLONG) and self.scratch.exists():
                    raise InputError(
                        f"{self.owner.out}: the path is too long for the files below it. "
                        "Choose a shorter one."
                    ) from error

    def publish(self) -> None:
        """Give the draft the output's name."""
        self.owner.check()
        publish(self.draft, self.owner.out.resolve())

    def release(self) -> None:
        holds = self.seized and self.owner.holds()
        clear_away(self.scratch, *([self.owner.marker] if holds else []))
        with suppress(OSError):  # it stays if it holds a store to resume
            self.scratch.parent.rmdir()


@contextmanager
def claim(out: AnyPath) -> Iterator[Claim]:
    """Reserve `out`. A killed run blocks no other: its lock lapses, and its marker is replaced."""
    with _lock(out) as locked:
        # Working names are short, because Windows limits the length of a whole path.
        held = Claim(Owner(out, work_folder(out) / "owner", uuid4().hex[:8]), locked)
        try:
            put(held.witness, b"")
        except OSError as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}.") from error
        try:
            yield held
        except BaseException as error:
            _name_the_output(error, held)
            _release_after(error, held)
            raise
        held.release()


def clear_away(*paths: AnyPath) -> None:
    """Delete working files and folders. A failure harms no result, so it is only a warning."""
    for path in paths:
        try:
            if path.is_dir():
                remove_tree(path)
            else:
                delete(path)
        except (OSError, RequestError) as error:
            reason = getattr(error, "strerror", None) or error
            journal.warn(f"{path} is no longer needed, but could not be deleted: {reason}.")
            return


def _name_the_output(error: BaseException, held: Claim) -> None:
    """Put the output's name in place of that of a working file, which the user never chose."""
    out, folder = str(held.owner.out), str(held.scratch.parent)
    if isinstance(error, OSError) and str(error.filename).startswith(folder):
        error.filename = out
    elif isinstance(error, RunError):
        error.args = (str(error).replace(f"{held.draft}: ", f"{out}: "),)


def _release_after(error: BaseException, held: Claim) -> None:
    """Clean up after a failure. A run that was taken over may fail in any way, so it says that."""
    if isinstance(error, ResultKeptError) and lies_in(error.kept, held.scratch):
        return
    if isinstance(error, RequestError) or isinstance(error.__cause__, RequestError):
        return  # each deletion would fail as slowly, and the next run cleans up
    with suppress(OSError, RequestError):  # the first error says more
        try:
            if held.seized and isinstance(error, Exception):
                held.owner.check()
        finally:
            held.release()


@contextmanager
def _lock(out: AnyPath) -> Iterator[bool]:
    """Lock `out` if its file system has locks, and yield whether it has."""
    file = hidden_sibling(out, "lock")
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
