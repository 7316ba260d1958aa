"""Putting whatever went wrong into one message."""

import errno

from ..stages.errors import InputError, RunError

FAILED, BAD_INPUT = 1, 2


def explain(error: Exception) -> tuple[int, str]:
    """The exit status and the message for an error."""
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, RunError):
        return FAILED, str(error)
    if isinstance(error, MemoryError):
        return (
            FAILED,
            "the memory ran out. Set --memory to what is really free, or fewer --workers.",
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return FAILED, "the disk is full. Make room and repeat the command; stored tiles are kept."
    if isinstance(error, OSError) and error.strerror:
        return (
            FAILED,
            f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}.",
        )
    if isinstance(error, OSError):  # NumPy reports a short write with no number
        return FAILED, f"a file could not be read or written ({error}). Is the disk full?"
    return FAILED, (
        f"{type(error).__name__}: {error}\n"
        "This is a fault in unsmear. Set UNSMEAR_TRACEBACK=1 to see where."
    )
