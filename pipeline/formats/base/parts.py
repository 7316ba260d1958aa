"""Files that hold several separate pictures, such as the positions of a stage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....stages.errors import InputError
from ....stages.journal import warn
from ....stages.model import Array
from .raster import Box, Location, Raster


def numbered(count: int) -> list[str]:
    return [str(number) for number in range(count)] if count > 1 else []


def chosen(location: Location, names: Sequence[str | None]) -> int:
    """Which picture is meant, by its number or its name. It is the first unless one is named."""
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


def only(raster: Raster, indices: Mapping[int, int]) -> Raster:
    """The raster at one index along some of its dimensions, which it then no longer has."""
    kept = [k for k in range(len(raster.shape)) if k not in indices]

    def read(box: Box) -> Array:
        parts = {k: slice(n, n + 1) for k, n in indices.items()} | dict(zip(kept, box, strict=True))
        return raster.read(tuple(parts[k] for k in sorted(parts))).squeeze(tuple(indices))

    shape, axes = tuple(raster.shape[k] for k in kept), "".join(raster.axes[k] for k in kept)
    return replace(raster, read=read, shape=shape, axes=axes)
