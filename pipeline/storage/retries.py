"""Retrying what fails only for a moment: requests to a server, and files that are in use."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from ...stages.errors import InputError, RunError

Result = TypeVar("Result")
TRIES = 8
FIRST_PAUSE = 0.2
"""Seconds before the second try of a request. Each pause doubles, to at most 25 s in all."""
IN_USE_PAUSES = 0.05, 0.1, 0.2, 0.4, 0.8, 1.5
"""Seconds between the tries on a local file. A virus scanner lets go within these."""
_ERRNO_OF_STATUS = {
    401: errno.EACCES,
    403: errno.EACCES,
    404: errno.ENOENT,
    410: errno.ENOENT,
    412: errno.EEXIST,
    501: errno.ENOSYS,
}
_ERRNO_OF_TYPE = {
    FileNotFoundError: errno.ENOENT,
    PermissionError: errno.EACCES,
    FileExistsError: errno.EEXIST,
    IsADirectoryError: errno.EISDIR,
    NotADirectoryError: errno.ENOTDIR,
    NotImplementedError: errno.ENOSYS,
}
_NO_CREDENTIALS = ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound")


class RequestError(RunError):
    """A request kept failing. It is no `OSError`, which callers take for a missing or bad file."""


def is_in_use(error: OSError) -> bool:
    """Whether another program may be holding the file. Windows and SMB shares report it so."""
    return error.errno in (errno.EACCES, errno.EBUSY, errno.ETXTBSY)


def retry_while_in_use(action: Callable[[], Result]) -> Result:
    for pause in IN_USE_PAUSES:
        try:
            return action()
        except OSError as error:
            if not is_in_use(error):
                raise
        time.sleep(pause)
    return action()


def retry_request(name: str, request: Callable[[], Result], secrets: tuple[str, ...]) -> Result:
    """Repeat a request until the server gives a result or a definite refusal.

    A refusal is raised as the `OSError` that a local file would give. Errors show `name`, and
    none of the `secrets`.
    """
    for number in range(TRIES):
        if number:
            time.sleep(FIRST_PAUSE * 2 ** (number - 1) * random.SystemRandom().uniform(0.5, 1))
        try:
            return request()
        except (MemoryError, InputError):
            raise
        except Exception as error:  # each client library has types of its own
            # Their messages quote whole URLs, so our errors are raised outside this block.
            causes = list(_causes(error))
        reason = _without_secrets(str(causes[-1]) or type(causes[-1]).__name__, secrets)
        if any(type(cause).__name__ in _NO_CREDENTIALS for cause in causes):
            raise InputError(
                f"{name}: no credentials were found ({reason}). Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; for a public bucket, FSSPEC_S3_ANON=true."
            )
        if code := _errno_of_refusal(causes):
            raise OSError(code, os.strerror(code), name)
        if type(causes[-1]).__name__ in ("ParamValidationError", "InvalidURL"):
            raise InputError(f"{name}: is not a valid address: {reason}")
    raise RequestError(f"{name}: a request failed {TRIES} times: {reason}")


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__


def _errno_of_refusal(causes: list[BaseException]) -> int | None:
    """None if another try may succeed.

    The deepest cause decides, because fsspec reports any failure of HTTP as a missing file.
    """
    for cause in reversed(causes):
        response = getattr(cause, "response", None)
        of_s3 = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
        if isinstance(status := of_s3.get("HTTPStatusCode", getattr(cause, "status", None)), int):
            return _ERRNO_OF_STATUS.get(status)
    if getattr(causes[-1], "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return errno.ENOSPC
    return next((n for kind, n in _ERRNO_OF_TYPE.items() if isinstance(causes[-1], kind)), None)


def _without_secrets(message: str, secrets: tuple[str, ...]) -> str:
    """The message without these strings, and without the login and query of any URL in it."""
    for secret in filter(None, secrets):
        message = message.replace(secret, "")
    return re.sub(r"(?<=://)[^/\s]*@|\?[^\s'\"]+", "", message)
