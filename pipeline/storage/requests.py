"""Asking a remote file system, with a bounded number of tries and no secret in an error."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from ...stages.errors import InputError, RunError

Answer = TypeVar("Answer")
TRIES = 8
FIRST_PAUSE = 0.2
"""In seconds. Each is up to twice as long as the last, so that all add up to 25 at most."""
_ANSWERS = {
    401: errno.EACCES,
    403: errno.EACCES,
    404: errno.ENOENT,
    410: errno.ENOENT,
    412: errno.EEXIST,
    501: errno.ENOSYS,
}
_KINDS = {
    FileNotFoundError: errno.ENOENT,
    PermissionError: errno.EACCES,
    FileExistsError: errno.EEXIST,
    IsADirectoryError: errno.EISDIR,
    NotADirectoryError: errno.ENOTDIR,
    NotImplementedError: errno.ENOSYS,
}
_NO_CREDENTIALS = ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound")


class RequestError(RunError):
    """Not an `OSError`, which callers would take for a file's absence or damage."""


def asked(name: str, request: Callable[[], Answer], secrets: tuple[str, ...] = ()) -> Answer:
    """A server's definite answer becomes the `OSError` of a local file. The rest is tried again."""
    for number in range(TRIES):
        if number:
            time.sleep(FIRST_PAUSE * 2 ** (number - 1) * random.SystemRandom().uniform(0.5, 1))
        try:
            return request()
        except (MemoryError, InputError):
            raise
        except Exception as error:  # each client has kinds of its own
            # Libraries' errors quote whole URLs, so none is chained to ours.
            causes = list(_causes(error))
        words = _words(causes, secrets)
        if any(type(cause).__name__ in _NO_CREDENTIALS for cause in causes):
            raise InputError(
                f"{name}: no credentials were found ({words}). Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; for a public bucket, FSSPEC_S3_ANON=true."
            )
        if code := _definite(causes):
            raise OSError(code, os.strerror(code), name)
        if type(causes[-1]).__name__ in ("ParamValidationError", "InvalidURL"):
            raise InputError(f"{name}: is not a valid address: {words}")
    raise RequestError(f"{name}: a request failed {TRIES} times: {words}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__


def _definite(causes: list[BaseException]) -> int | None:
    """The deepest cause decides: fsspec calls any failure of HTTP a missing file."""
    for cause in reversed(causes):
        response = getattr(cause, "response", None)
        of_s3 = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        if isinstance(status := of_s3.get("HTTPStatusCode", getattr(cause, "status", None)), int):
            return _ANSWERS.get(status)
    code = next((code for kind, code in _KINDS.items() if isinstance(causes[-1], kind)), None)
    full = getattr(causes[-1], "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return errno.ENOSPC if full else code


def _words(causes: list[BaseException], secrets: tuple[str, ...]) -> str:
    words = str(causes[-1]) or type(causes[-1]).__name__
    for secret in filter(None, secrets):
        words = words.replace(secret, "")
    return re.sub(r"(?<=://)[^/\s]*@|\?[^\s'\"]+", "", words)
