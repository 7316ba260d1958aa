"""What every reader returns: an array of any dimensions that is read on demand."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....stages.errors import InputError
from ....stages.model import Array
from ...storage import AnyPath, RequestError
from .metadata import Metadata

Box = tuple[slice, ...]
"""One slice for each dimension, with a start and a stop inside the array and no step."""


@dataclass(frozen=True)
class Raster:
    """A file's pixels as they are stored. It keeps no file open, and is safe in threads."""

    read: Callable[[Box], Array]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: str
    """A letter for each dimension: `t`, `z`, `c`, `s`, `y` and `x` as in `--axes`; `p` for
    pages, which are frames unless the user says otherwise; `?` where the file gives no hint."""
    metadata: Metadata = field(default_factory=Metadata)
    orientation: int = 1
    """As in EXIF."""
    doubtful_colour: bool = False
    """The file says colour, but its writer says so of any stack of three or four."""
    held_bytes: int = 0
    """What stays decoded in memory, if the format cannot be read by window."""
    strip_bytes: int = 0
    """What passes through the cache of strips."""
    wasteful: bool = False
    """Reading by window works, but decodes each pixel many times."""
    companions: tuple[AnyPath, ...] = ()
    """Other files that hold some of the pixels."""
    format: str = "array"
    name: str | None = None
    """What messages call an array, if not by its number."""


def extent(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into a message that names the file."""
    try:
        yield
    except (InputError, MemoryError, RequestError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{name} does not exist.") from error
    except PermissionError as error:
        raise InputError(f"{name} cannot be read: permission denied.") from error
    except Exception as error:  # Decoders raise every kind, from struct.error to KeyError.
        cause = str(error) or type(error).__name__
        raise InputError(
            f"{name} cannot be read; it may be truncated or corrupt: {cause}"
        ) from error


@dataclass(frozen=True)
class Location:
    """A file or store, and which of its pictures is meant if the user wrote `name[part]`."""

    path: AnyPath
    name: str
    part: str | None = None

    def __str__(self) -> str:
        return self.name
