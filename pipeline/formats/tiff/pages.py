"""Windows of one TIFF page: only the pieces (tiles or strips) that they touch are decoded."""

import itertools
import math
from functools import partial
from typing import IO

import numpy as np
from tifffile import TiffFrame, TiffPage

from ....stages.model import Array
from ...storage import Url, read_ranges
from ..base.cache import STRIPS, WHOLE
from ..base.limits import MAX_PIECE_BYTES, check_decodable
from ..base.raster import Box, Location, extent
from ..base.raw import RawArray, check_length
from .sets import file_of

_WINDOW_ROWS = 1280


class Page:
    """A page, in tifffile's dimensions: separate samples, depth, y, x and interleaved samples."""

    def __init__(self, page: TiffPage | TiffFrame, location: Location) -> None:
        key = page.keyframe
        assert key is not None and key.dtype is not None
        self.path = file_of(page.parent, location)
        self.shape, self.dtype = key.shaped, key.dtype
        self._offsets = np.array(page.dataoffsets, np.int64)
        self._counts = np.array(page.databytecounts, np.int64)
        self._blank = key.nodata
        self._decode = partial(key.decode, jpegtables=page.jpegtables, jpegheader=key.jpegheader)
        self._raw = None
        if key.is_final and self._counts.all() and _adjoining(self._offsets, self._counts):
            stored = self.dtype.newbyteorder(page.parent.byteorder)
            self._raw = RawArray(self.path, int(self._offsets[0]), self.shape, stored)
        self._piece = _piece_shape(key)
        self._grid = [-(-n // step) for n, step in zip(self.shape, self._piece, strict=True)]
        piece_bytes = math.prod(self._piece) * self.dtype.itemsize
        self._cache = None
        if self._raw is None:
            self._check_complete()
            check_decodable(location.name, piece_bytes)
            if piece_bytes > MAX_PIECE_BYTES:
                self._cache = WHOLE
            elif not key.is_tiled:
                self._cache = STRIPS

    @property
    def held_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize if self._cache is WHOLE else 0

    @property
    def strip_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize if self._cache is STRIPS else 0

    @property
    def band_bytes(self) -> int:
        """The size of the decoded strips that one row of tiles needs."""
        return self.strip_bytes * min(_WINDOW_ROWS, self.shape[2]) // self.shape[2]

    def read(self, box: Box) -> Array:
        if self._raw is not None:
            return self._raw.read(box)
        window = np.empty(extent(box), self.dtype)
        spans = [_spans(part, step) for part, step in zip(box, self._piece, strict=True)]
        overlaps = [tuple(zip(*overlap, strict=True)) for overlap in itertools.product(*spans)]
        indices = [int(np.ravel_multi_index(place, self._grid)) for place, _, _ in overlaps]
        fetched = self._fetch(indices) if isinstance(self.path, Url) else {}
        with self.path.open("rb") as stream:
            for index, (_, inside_piece, inside_window) in zip(indices, overlaps, strict=True):
                piece = self._piece_at(stream, index, fetched.pop(index, b""))
                window[inside_window] = self._blank if piece is None else piece[inside_piece]
        return window

    def _fetch(self, indices: list[int]) -> dict[int, bytes]:
        """Download the pieces that are not cached. Asking for all at once merges their requests."""
        if self._cache is WHOLE:
            return {}
        new = [index for index in indices if self._counts[index] and (self, index) not in STRIPS]
        parts = read_ranges(self.path, self._offsets[new].tolist(), self._counts[new].tolist())
        return dict(zip(new, parts, strict=True))

    def _piece_at(self, stream: IO[bytes], index: int, fetched: bytes) -> Array | None:
        if not (self._offsets[index] and self._counts[index]):  # A sparse file leaves it out.
            return None

        def decode() -> Array:
            stream.seek(self._offsets[index])
            data = fetched or stream.read(self._counts[index])
            return np.asarray(self._decode(data, index)[0])[None]

        return self._cache.get((self, index), decode) if self._cache else decode()

    def _check_complete(self) -> None:
        if min(len(self._offsets), len(self._counts)) < math.prod(self._grid):
            rows, columns = self.shape[2:4]
            raise ValueError(f"its header claims {columns:,} × {rows:,} pixels, but it holds fewer")
        check_length(self.path, int((self._offsets + self._counts).max()))


def _adjoining(offsets: Array, counts: Array) -> bool:
    return bool((offsets[:-1] + counts[:-1] == offsets[1:]).all())


def _piece_shape(page: TiffPage) -> tuple[int, ...]:
    _, _, rows, columns, samples = page.shaped
    if page.is_tiled:
        return 1, page.tiledepth, page.tilelength, page.tilewidth, samples
    return 1, 1, min(page.rowsperstrip or rows, rows), columns, samples


def _spans(part: slice, step: int) -> list[tuple[int, slice, slice]]:
    """For each piece along one axis: its number, and its overlap in the piece and the window."""
    spans = []
    for number in range(part.start // step, -(-part.stop // step)):
        origin = number * step
        start, stop = max(part.start, origin), min(part.stop, origin + step)
        in_window = slice(start - part.start, stop - part.start)
        spans.append((number, slice(start - origin, stop - origin), in_window))
    return spans
