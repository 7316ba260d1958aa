"""Files hold a stack plane by plane, while each chunk of a store spans many planes."""

import itertools
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ....stages.model import Array
from .format import Pixels
from .metadata import Metadata
from .raw import RawArray

_BLOCK_BYTES = 32 * 2**20


@contextmanager
def plane_by_plane(pixels: Pixels, metadata: Metadata, folder: Path) -> Iterator[Pixels]:
    """The same pixels, at the cost of decoding each chunk once if the planes are read in order."""
    chunks = getattr(pixels, "chunks", None)
    if chunks is None or metadata.planes == 1:
        yield pixels
        return
    with tempfile.TemporaryDirectory(dir=folder, prefix=".slab-") as scratch:
        yield _Slabs(pixels, chunks, metadata, Path(scratch, "slab"))


class _Slabs:
    """Keeps one layer of chunks decoded, in a file."""

    def __init__(
        self, pixels: Pixels, chunks: tuple[int, ...], metadata: Metadata, path: Path
    ) -> None:
        self.shape, self.dtype = pixels.shape, pixels.dtype
        self._pixels, self._path, self._chunks = pixels, path, chunks
        self._each_time = self.shape[0] // metadata.times
        self._depth = math.lcm(chunks[0], metadata.true_axes(self.shape[0])["c"])
        self._held = range(0)

    def __getitem__(self, key: Any) -> Array:
        """Some channels of one plane."""
        parts = zip((*key, slice(None))[:3], self.shape, strict=True)
        channels, rows, columns = (slice(*part.indices(length)[:2]) for part, length in parts)
        if channels.start not in self._held:
            self._decode_around(channels.start)
        within = slice(channels.start - self._held.start, channels.stop - self._held.start)
        return self._slab.read((within, rows, columns))

    def _decode_around(self, channel: int) -> None:
        time, within = divmod(channel, self._each_time)
        start = channel - within % self._depth
        stop = min(start + self._depth, (time + 1) * self._each_time)
        (_, rows, columns), (_, high, wide) = self.shape, self._chunks
        wide *= max(1, _BLOCK_BYTES // ((stop - start) * high * wide * self.dtype.itemsize))
        self._slab = RawArray.create(self._path, (stop - start, rows, columns), self.dtype)
        for top, left in itertools.product(range(0, rows, high), range(0, columns, wide)):
            down, across = slice(top, min(top + high, rows)), slice(left, min(left + wide, columns))
            self._slab.write(np.asarray(self._pixels[start:stop, down, across]), (0, top, left))
        self._held = range(start, stop)
