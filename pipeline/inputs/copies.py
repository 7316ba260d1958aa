"""Copies into Zarr, made once, of frames that cannot be read by window or kept in memory."""

import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock
from typing import Any, Self

import numpy as np

from ...stages.model import Array, Source
from ..formats.base.cache import WHOLE
from ..storage import AnyPath, Url, files_under

_CHUNK, _CHANNELS = 512, 4
_BAND_BYTES = 64 * 2**20
_one_at_a_time = Lock()


@dataclass(frozen=True)
class CopiedSource:
    """Reads from a copy at `store`, which the first read makes."""

    original: Source
    store: AnyPath
    part: range | None = None
    """The channels, if not all."""

    @property
    def name(self) -> str:
        return self.original.name

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self._channels), *self.original.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.original.dtype

    @property
    def _channels(self) -> range:
        return self.part or range(self.original.shape[0])

    def channels(self, start: int, stop: int) -> Self:
        return replace(self, part=self._channels[start:stop])

    def read(self, rows: slice, columns: slice) -> Array:
        if not (marker := self.store / "zarr.json").exists():
            with _one_at_a_time:  # So that only one whole picture is in memory.
                if not marker.exists():
                    _publish(self.original, self.store)
        channels = slice(self._channels.start, self._channels.stop)
        return np.asarray(_opened(self.store)[channels, rows, columns])


def _opened(store: AnyPath) -> Any:
    import zarr

    from ..storage.zarr_store import zarr_store

    return zarr.open_array(zarr_store(store), mode="r", zarr_format=3)


def _upload(source: Source, store: Url) -> None:
    """The metadata come last. Workers that do this together write the same bytes."""
    with tempfile.TemporaryDirectory(prefix="unsmear-") as folder:
        _copy(source, Path(folder))
        WHOLE.clear()
        for name in sorted(files_under(Path(folder)), key="zarr.json".__eq__):
            (store / name).upload(Path(folder, name))


def _publish(source: Source, store: AnyPath) -> None:
    if isinstance(store, Url):
        _upload(source, store)
        return
    store.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(dir=store.parent, suffix=".partial"))
    try:
        _copy(source, draft / "copy")
        (draft / "copy").rename(store)
    except OSError:
        if not store.exists():  # Else another process was quicker.
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        WHOLE.clear()


def _copy(source: Source, store: Path) -> None:
    import zarr

    channels, rows, columns = source.shape
    band = int(np.clip(_BAND_BYTES // (channels * columns * source.dtype.itemsize), 16, _CHUNK))
    chunks = (min(channels, _CHANNELS), band, _CHUNK * _CHUNK // band)
    copy = zarr.create_array(store, shape=source.shape, dtype=source.dtype, chunks=chunks)
    for top in range(0, rows, band):
        part = slice(top, min(top + band, rows))
        copy[:, part] = source.read(part, slice(0, columns))
