"""Files that hold several pictures or pages: choosing one picture, and reading across pages."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ....stages.errors import InputError
from ....stages.journal import warn
from ....stages.model import Array
from .raster import Box, Location, Raster, extent


def numbered(count: int) -> list[str]:
    """The names of `count` parts. A file with one picture has no parts."""
    return [str(number) for number in range(count)] if count > 1 else []


def choose_part(location: Location, names: Sequence[str | None]) -> int:
    """The index of the picture that `location` names by number or name; by default the first."""
    name, part, last = location.name, location.part, len(names) - 1
    if not names:
        raise InputError(f"{name} holds no picture.")
    if part is None:
        if last:
            warn_of_others(name, len(names), 0)
        return 0
    if part.isdecimal() and int(part) <= last:
        return int(part)
    if part in names:
        return names.index(part)
    listing = ", ".join(f"{number} {own or ''}".strip() for number, own in enumerate(names[:20]))
    raise InputError(f"{name}: the file has the pictures 0 to {last}: {listing}.")


def warn_of_others(name: str, count: int, used: int) -> None:
    warn(
        f"{name} holds {count} separate pictures; only number {used} is used. To restore them "
        f'all, add --each series. To choose one, counting from 0, write "{name}[{count - 1}]".'
    )


def at_indices(raster: Raster, indices: Mapping[int, int]) -> Raster:
    """Select one index along some dimensions, and drop those dimensions."""
    kept = [k for k in range(len(raster.shape)) if k not in indices]

    def read(box: Box) -> Array:
        parts = {k: slice(n, n + 1) for k, n in indices.items()} | dict(zip(kept, box, strict=True))
        return raster.read(tuple(parts[k] for k in sorted(parts))).squeeze(tuple(indices))

    shape, axes = tuple(raster.shape[k] for k in kept), "".join(raster.axes[k] for k in kept)
    return replace(raster, read=read, shape=shape, axes=axes)


def read_pages(read_page: Callable[[int, Box], Array], outer: tuple[int, ...], box: Box) -> Array:
    """A window of an array whose first dimensions, of the lengths `outer`, run over pages."""
    places = itertools.product(*(range(span.start, span.stop) for span in box[: len(outer)]))
    numbers = (int(np.ravel_multi_index(place, outer)) if place else 0 for place in places)
    windows = [read_page(number, box[len(outer) :]) for number in numbers]
    return (np.stack(windows) if len(windows) > 1 else windows[0]).reshape(extent(box))
