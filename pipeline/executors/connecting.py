"""Reaching a scheduler by its address or its file, with or without TLS."""

import json
import ssl
import time
from collections.abc import Callable
from pathlib import Path

import dask.config
from distributed import Client, Security
from distributed.comm.core import FatalCommClosedError

from ...stages.errors import InputError
from .patience import in_words, seconds_for

CONNECT_SECONDS = 4
_TLS = "distributed.comm.tls"


class _NotYetError(InputError):
    """What a scheduler that is still starting would cause."""


def connect(target: str, tell: Callable[[str], None]) -> Client:
    """A scheduler file is waited for, since a site's job often starts both at once."""
    if not _is_file_name(target):
        return _client(target)
    bound, start, told = seconds_for("scheduler"), time.monotonic(), False
    while True:
        try:
            return _client(_address_in(Path(target)))
        except _NotYetError as error:
            if time.monotonic() - start >= bound:
                raise InputError(
                    f"{error}\nThe wait of {in_words(bound)} is over; "
                    "DASK_UNSMEAR__WAIT__SCHEDULER=10m would make it longer."
                ) from error
        if not told:
            tell(f"Waiting up to {in_words(bound)} for a scheduler to write {target}.")
            told = True
        time.sleep(0.2)


def security_for(*roles: str) -> Security:
    """The certificates that Dask's configuration names for these roles, once all are found."""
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
    """An address has a scheme or a port."""
    return Path(target).is_file() or target.endswith(".json") or ":" not in target


def _address_in(file: Path) -> str:
    unreadable = f"{file}: is not a scheduler file that can be read."
    try:
        return str(json.loads(text := file.read_bytes())["address"])
    except FileNotFoundError as error:
        raise _NotYetError(f"{file}: there is no such scheduler file.") from error
    except ValueError as error:
        half_written = text.lstrip()[:1] in (b"", b"{")
        raise (_NotYetError if half_written else InputError)(unreadable) from error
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
        doubt = ", or it does not accept this client's certificate" if security else ""
        raise _NotYetError(
            f"no scheduler answers at {address}{doubt}. Give the address that `dask scheduler` "
            "prints, as in tcp://HOST:8786, or its scheduler file."
        ) from error
