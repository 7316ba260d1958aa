"""Laying frames on the periodic canvas that all solvers work on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .arrays import Array, Shape
from .fourier import fast_length


@dataclass(frozen=True)
class Canvas:
    """Frames in the top left corner of a periodic canvas."""

    observed: Array
    """(frame, c, ...), float32. The surround holds a smooth guess, which no solver must trust."""
    known: Array
    """(frame, ...), bool. False in the surround and on pixels that are not valid."""
    size: Shape
    """The sides of the frames."""

    @property
    def shape(self) -> Shape:
        return self.known.shape[1:]

    @cached_property
    def has_holes(self) -> bool:
        """Whether the known pixels of any frame are not one box."""
        axes = set(range(len(self.size)))
        for known in self.known:
            spans = [np.flatnonzero(known.any(tuple(axes - {axis}))) for axis in sorted(axes)]
            if not len(spans[0]) or not known[*(slice(s[0], s[-1] + 1) for s in spans)].all():
                return True
        return False

    def near_holes(self, reach: int) -> Array:
        """(frame, ...): the unknown pixels within `reach` of one that lies on the frames."""
        holes = np.zeros_like(self.known)
        self.crop(holes)[:] = ~self.crop(self.known)
        axes = range(1, holes.ndim)
        return np.asarray(
            ndimage.maximum_filter(holes, 2 * reach + 1, mode="wrap", axes=axes) & ~self.known
        )

    def crop(self, pixels: Array) -> Array:
        """The part of a canvas-sized array that the frames lie on."""
        return cropped(pixels, self.size)


def canvas_shape(size: ArrayLike, padding: ArrayLike) -> Shape:
    """The least shape with fast FFTs that is at least `padding` larger than `size`."""
    return tuple(fast_length(int(n)) for n in np.add(size, padding))


def cropped(pixels: Array, size: Shape) -> Array:
    """A view of the top left corner of `size`, over the last axes."""
    corner: Any = ..., *map(slice, size)
    return np.asarray(pixels[corner])


def padded(pixels: Array, shape: Shape, fill: float = 0) -> Array:
    """`pixels` in the top left corner of a canvas that is otherwise `fill`."""
    canvas = np.full((*pixels.shape[: -len(shape)], *shape), fill, pixels.dtype)
    cropped(canvas, pixels.shape[-len(shape) :])[:] = pixels
    return canvas


def lay_out(value: Array, known: Array, padding: ArrayLike) -> Canvas:
    """Lay frames (frame, c, ...) on a canvas at least `padding` larger along each axis."""
    size = known.shape[1:]
    shape, inner = canvas_shape(size, padding), tuple(map(slice, size))
    observed: Any = np.empty((*value.shape[:2], *shape), np.float32)
    observed[..., *inner] = value
    for axis in reversed(range(len(size))):
        _bridge(observed[:, :, *inner[:axis]].swapaxes(2 + axis, -1), size[axis])
    return Canvas(observed, padded(known.astype(bool, copy=False), shape), size)


def _bridge(lines: Array, length: int) -> None:
    """Fill each line beyond `length` with a smooth step from its last value to its first."""
    gap = lines.shape[-1] - length
    ramp = np.sin(np.linspace(0, np.pi / 2, gap + 2, dtype=np.float32)[1:-1]) ** 2
    first, last = lines[..., :1], lines[..., length - 1 : length]
    lines[..., length:] = last + (first - last) * ramp
