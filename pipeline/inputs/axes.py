"""Decides which dimensions of a raster are frames, planes, channels, rows and columns."""

import math
from dataclasses import replace

from ...stages.errors import InputError
from ..formats.base.raster import Raster

_LETTERS = "t (frames), z (planes), c (channels), s (red, green, blue), y and x"
UNNAMED = "p?"
_MOST_BARE_CHANNELS = 4


def named(raster: Raster, name: str, axes: str | None) -> Raster:
    """Apply the user's `axes`, or find rows, columns and colours by the shape alone.

    Dimensions that are still unnamed afterwards are for the caller to decide on.
    """
    letters = _guessed(raster, name) if axes is None else _given(raster.shape, name, axes)
    return relabelled(raster, letters)


def relabelled(raster: Raster, letters: str) -> Raster:
    """The raster with other axes, and with what its metadata says of the old ones put right."""
    metadata = raster.metadata
    if letters.find("s") != raster.axes.find("s"):
        samples = raster.shape[letters.index("s")] if "s" in letters else 1
        metadata = metadata.but(colour=samples in (3, 4), alpha=samples in (2, 4))
    if metadata.fits_axes == raster.axes:
        metadata = metadata.but(fits_axes=letters)
    renamed = dict(zip(raster.axes.replace("s", "c"), letters.replace("s", "c"), strict=True))
    labels = (
        c.model_copy(update={"axis": renamed.get(c.axis, c.axis)}) for c in metadata.coordinates
    )
    raster, metadata = replace(raster, axes=letters), metadata.but(coordinates=tuple(labels))
    planes, channels = length(raster, "z"), length(raster, "c")
    if planes * channels > 1:
        samples = length(raster, "s") if metadata.colour else 1
        metadata = metadata.but(colour=False, alpha=False, samples=max(samples, metadata.samples))
    count = length(raster, "cs") - metadata.alpha
    return replace(raster, metadata=metadata.for_channels(count).but(planes=planes))


def length(raster: Raster, letters: str) -> int:
    """The product of the dimensions that have one of these letters."""
    return math.prod(n for n, a in zip(raster.shape, raster.axes, strict=True) if a in letters)


def unnamed(raster: Raster) -> list[int]:
    """The dimensions that have no name and need one."""
    return [k for k, axis in enumerate(raster.axes) if axis in UNNAMED and raster.shape[k] > 1]


def holds_channels(raster: Raster) -> bool:
    """Whether the unnamed axis of an array is short enough for channels, and it has no others."""
    return length(raster, "?") <= _MOST_BARE_CHANNELS and not {"c", "s"} & set(raster.axes)


def suggestion(raster: Raster, letters: str) -> str:
    """The option that gives the unnamed dimensions these letters."""
    names = dict(zip(unnamed(raster), letters, strict=False))
    kept = [k for k, axis in enumerate(raster.axes) if raster.shape[k] > 1 or axis in "yx"]
    return "--axes " + "".join(names.get(k, raster.axes[k]) for k in kept)


def ambiguity(raster: Raster, name: str) -> InputError:
    free = "".join(letter for letter in "tzc" if letter not in raster.axes)
    count = len(unnamed(raster))
    if count > len(free):
        return InputError(f"{name} has the shape {raster.shape}: too many axes for a picture.")
    return InputError(
        f"{name} has the shape {raster.shape}, and does not say which axes are frames, planes or "
        f"channels. Name them in order, as in {suggestion(raster, free[:count])}. "
        f"The letters are {_LETTERS}."
    )


def _guessed(raster: Raster, name: str) -> str:
    shape, axes = raster.shape, raster.axes
    if len(shape) < 2:
        raise InputError(
            f"{name} has the shape {shape}, and is not a picture: it needs rows and columns."
        )
    if "y" in axes and "x" in axes:
        return axes
    if len(shape) > 2 and _ends_in_channels(shape):
        return axes[:-3] + ("yxs" if shape[-1] in (3, 4) else "yxc")
    return axes[:-2] + "yx"


def _ends_in_channels(shape: tuple[int, ...]) -> bool:
    last = shape[-1]
    if last == shape[-2]:
        return False
    return last <= 4 or (last <= 16 and 4 * last <= min(shape[-3:-1]))


def _given(shape: tuple[int, ...], name: str, axes: str) -> str:
    letters = axes.strip().lower()
    if len(set(letters)) < len(letters) or not set("yx") <= set(letters) <= set("tzcsyx"):
        raise InputError(
            f'--axes "{axes}" must have y and x, and no letter twice. The letters are {_LETTERS}.'
        )
    if len(letters) == len(shape):
        return letters
    if len(letters) != sum(n > 1 for n in shape):
        raise InputError(
            f'--axes "{axes}" names {len(letters)} axes, but {name} has the shape {shape}.'
        )
    remaining = iter(letters)
    return "".join(next(remaining) if n > 1 else "?" for n in shape)
