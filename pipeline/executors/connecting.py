"""Reaching a scheduler by its address or its file, with or without TLS."""

import json
import ssl
import time
from collections.abc import Callable
from pathlib import Path

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm.core import FatalCommClosedError

from ...stages.errors import InputError
from ..sizes import format_seconds

CONNECT_SECONDS = 4
_TLS = "distributed.comm.tls"
_DEFAULT_WAITS = {"scheduler": "60s", "workers": "24h"}


class _NotReadyError(InputError):
    """A failure that may pass, because the scheduler may still be starting."""


def connect(target: str, tell: Callable[[str], None]) -> Client:
    """Connect to an address or a scheduler file. The file is waited for, as it may come later."""
    if not _is_file_name(target):
        return _client(target)
    bound, start, told = longest_wait("scheduler"), time.monotonic(), False
    while True:
        try:
            return _client(_address_in(Path(target)))
        except _NotReadyError as error:
            if time.monotonic() - start >= bound:
                raise InputError(
                    f"{error}\nThe wait of {format_seconds(bound)} is over; "
                    "DASK_UNSMEAR__WAIT__SCHEDULER=10m would make it longer."
                ) from error
        if not told:
            tell(f"Waiting up to {format_seconds(bound)} for a scheduler to write {target}.")
            told = True
        time.sleep(0.2)


def longest_wait(what: str) -> float:
    """How many seconds to wait for the "scheduler" or the "workers", by Dask's configuration."""
    given = dask.config.get(f"unsmear.wait.{what}", _DEFAULT_WAITS[what])
    try:
        return float(parse_timedelta(given))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f'unsmear.wait.{what} in Dask\'s configuration must be a time such as "10m", '
            f"not {given!r}."
        ) from error


def security_for(*roles: str) -> Security:
    """The TLS settings for these roles, from Dask's configuration. Missing files are refused."""
    keys = [f"{_TLS}.ca-file", *(f"{_TLS}.{role}.cert" for role in roles)]
    if unset := [key for key in keys if not dask.config.get(key, None)]:
        variable = "DASK_" + unset[0].upper().replace(".", "__").replace("-", "_")
        raise InputError(
            f"TLS needs certificates, but Dask's configuration lacks {' and '.join(unset)}.\n"
            f"Set them, and {_TLS}.{roles[0]}.key if the key has a file of its own, in "
            f"~/.config/dask/distributed.yaml or as variables such as {variable}."
        )
    for key in [*keys, *(f"{_TLS}.{role}.key" for role in roles)]:
        file = str(dask.config.get(key, None) or "")
        if file and "\n" not in file and not Path(file).is_file():  # Dask takes PEM text too
            raise InputError(f"{file}: does not exist, but is {key} in Dask's configuration.")
    return Security(require_encryption=True)


def _is_file_name(target: str) -> bool:
    """Whether `target` names a file, and not an address, which has a scheme or a port."""
    return Path(target).is_file() or target.endswith(".json") or ":" not in target


def _address_in(file: Path) -> str:
    unreadable = f"{file}: is not a scheduler file that can be read."
    try:
        return str(json.loads(text := file.read_bytes())["address"])
    except FileNotFoundError as error:
        raise _NotReadyError(f"{file}: there is no such scheduler file.") from error
    except ValueError as error:
        half_written = text.lstrip()[:1] in (b"", b"{")
        raise (_NotReadyError if half_written else InputError)(unreadable) from error
    except (OSError, LookupError, TypeError) as error:
        raise InputError(unreadable) from error


def _client(address: str) -> Client:
    security = security_for("client") if address.startswith(("tls://", "wss://")) else None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False, security=security)
    except (FatalCommClosedError, ssl.SSLError) as error:
        raise InputError(
            f"TLS with {address} failed: {error.__cause__ or error}\n"
            f"Check the certificates under {_TLS} in Dask's configuration."
        ) from error
    except RuntimeError as error:  # as when the configuration requires encryption
        raise InputError(f"{address} cannot be used: {error}") from error
    except (OSError, ValueError) as error:
        other_cause = ", or it does not accept this client's certificate" if security else ""
        raise _NotReadyError(
            f"no scheduler answers at {address}{other_cause}. Give the address that "
            "`dask scheduler` prints, as in tcp://HOST:8786, or its scheduler file."
        ) from error
