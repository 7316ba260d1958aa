"""Pixels on the axes t, z, c, y and x that are read on demand, from a file, an array or a store."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, product
from typing import Any, Self

import numpy as np

from ..operators.arrays import Array, Shape

AXES = "tzcyx"
Block = tuple[slice, ...]
"""A slice along each of `AXES`, with a start and a stop within bounds."""
_ALL = (slice(None),) * len(AXES)


@dataclass(frozen=True, eq=False)
class Source:
    """A selection from a lazy array (t, z, c, y, x). It is safe in threads, and pickles.

    `shape` and `read` show it as a 2-D picture: the middle plane of the middle time point.
    """

    reader: Callable[[Block], Array]
    """Reads a block of the whole array. The result is not to be written to."""
    spans: tuple[range, ...]
    """The selected indices along each axis."""
    dtype: np.dtype[Any]
    names: tuple[str, ...]
    """What messages call each time point of the whole array, or one name for all."""

    @classmethod
    def lazy(
        cls, reader: Callable[[Block], Array], shape: Shape, dtype: np.dtype[Any], *names: str
    ) -> Self:
        """All of the array that `reader` reads. `shape` may leave out leading axes."""
        return cls(reader, tuple(map(range, _on_all_axes(shape))), dtype, names or ("array",))

    @classmethod
    def of(cls, array: Any, name: str = "array") -> Self:
        """A NumPy or Dask array whose axes are the last of `AXES`."""
        whole = array.reshape(_on_all_axes(array.shape))
        return cls.lazy(partial(_slice_of, whole), whole.shape, whole.dtype, name)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(AXES, map(len, self.spans), strict=True))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The channels, rows and columns of one plane."""
        _, _, channels, rows, columns = map(len, self.spans)
        return channels, rows, columns

    @property
    def name(self) -> str:
        times = self.spans[0]
        return self.names[times[len(times) // 2] % len(self.names)]

    def isel(self, **parts: int | slice) -> Self:
        """Select by position, as in xarray, except that every axis stays. Nothing is read."""
        spans = list(self.spans)
        for axis, part in parts.items():
            chosen = spans[AXES.index(axis)][part]
            spans[AXES.index(axis)] = (
                range(chosen, chosen + 1) if isinstance(chosen, int) else chosen
            )
        return replace(self, spans=tuple(spans))

    def load(self, block: Block = _ALL) -> Array:
        """Read the selection, or a block of it, as (t, z, c, y, x). Missing pixels are NaN."""
        spans = [span[part] for span, part in zip(self.spans, block, strict=True)]
        if not all(spans):
            return np.empty(tuple(map(len, spans)), self.dtype)
        return self.reader(tuple(slice(span.start, span.stop) for span in spans))

    def read_planes(self, rows: slice, columns: slice, planes: slice | None = None) -> Array:
        """Read a window (z, c, y, x) of the middle time point; by default of its middle plane."""
        time, plane = (slice(len(span) // 2, len(span) // 2 + 1) for span in self.spans[:2])
        return np.asarray(self.load((time, planes or plane, slice(None), rows, columns))[0])

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        """Read a window (c, y, x) of the middle plane."""
        return np.asarray(self.read_planes(rows, columns)[0])

    def pages(self, channels: int) -> Iterator[Self]:
        """Each plane of each time point in turn, in groups of so many channels."""
        times, planes, count = map(len, self.spans[:3])
        for t, z, c in product(range(times), range(planes), range(0, count, channels)):
            yield self.isel(t=t, z=z, c=slice(c, c + channels))

    def derived(self, reader: Callable[[Block], Array], dtype: Any = None, **sizes: int) -> Self:
        """A source under the same names, and of the same sizes and sample type unless given."""
        names = self.names if len(self.names) == 1 else [self.names[t] for t in self.spans[0]]
        shape = tuple((self.sizes | sizes).values())
        return self.lazy(reader, shape, np.dtype(self.dtype if dtype is None else dtype), *names)

    def planes_as_channels(self) -> Self:
        """The form in which a stack reaches a 2-D graph: c runs over planes, then channels."""
        if (planes := self.sizes["z"]) == 1:
            return self
        return self.derived(partial(_read_as_channels, self), z=1, c=planes * self.shape[0])


def join(sources: Sequence[Source], axis: str) -> Source:
    """Concatenate sources along an axis. Nothing is read."""
    first, ends = sources[0], list(accumulate(source.sizes[axis] for source in sources))
    if len(sources) == 1:
        return first
    reader = partial(_read_joined, tuple(sources), ends, AXES.index(axis))
    joined = first.derived(reader, **{axis: ends[-1]})
    if axis != "t":
        return joined
    names = (one.isel(t=t).name for one in sources for t in range(one.sizes["t"]))
    return replace(joined, names=tuple(names))


def _on_all_axes(shape: Shape) -> Shape:
    return (1,) * (len(AXES) - len(shape)) + tuple(shape)


def _slice_of(array: Any, block: Block) -> Array:
    return np.asarray(array[block])


def _read_joined(sources: tuple[Source, ...], ends: list[int], axis: int, block: Block) -> Array:
    wanted, parts = block[axis], []
    for k in range(bisect_right(ends, wanted.start), bisect_left(ends, wanted.stop) + 1):
        start = ends[k - 1] if k else 0
        own = slice(max(wanted.start - start, 0), wanted.stop - start)
        parts.append(sources[k].load((*block[:axis], own, *block[axis + 1 :])))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _read_as_channels(stack: Source, block: Block) -> Array:
    times, _, wanted, rows, columns = block
    channels = stack.shape[0]
    first, skipped = divmod(wanted.start, channels)
    planes = stack.load(
        (times, slice(first, -(-wanted.stop // channels)), slice(None), rows, columns)
    )
    flat = planes.reshape(len(planes), 1, -1, *planes.shape[-2:])
    return flat[:, :, skipped : skipped + wanted.stop - wanted.start]
