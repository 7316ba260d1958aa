"""Copies into Zarr, made once, of frames that cannot be read by window or kept in memory."""

import shutil
import tempfile
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any
from uuid import uuid4

import numpy as np

from ...stages.model import Array, Source
from ...stages.model.source import Block
from ..formats.base.cache import WHOLE
from ..storage import AnyPath, Url, files_under, move

_CHUNK, _CHANNELS = 512, 4
_BAND_BYTES = 64 * 2**20
_one_at_a_time = Lock()


def through_copy(source: Source, folder: AnyPath) -> Source:
    """The same pixels, from copies in `folder`. A time point is copied when it is first read."""
    return source.derived(partial(_read_copy, source, folder))


def _read_copy(source: Source, folder: AnyPath, block: Block) -> Array:
    times = []
    for time in range(block[0].start, block[0].stop):
        store = folder / f"{time}.zarr"
        if not (marker := store / "zarr.json").exists():
            with _one_at_a_time:  # so that only one whole picture is in memory
                if not marker.exists():
                    _publish(source.isel(t=time), store)
        times.append(_opened(store)[block[1:]])
    return np.stack(times)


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
    draft = store.with_name(uuid4().hex[:8])
    try:
        _copy(source, draft)
        move(draft, store)
    except OSError:
        if not store.exists():  # if it does, another process was quicker
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        WHOLE.clear()


def _copy(source: Source, store: Path) -> None:
    import zarr

    from ..storage.zarr_store import WritableStore

    _, planes, channels, rows, columns = source.sizes.values()
    row_bytes = planes * channels * columns * source.dtype.itemsize
    band = int(np.clip(_BAND_BYTES // row_bytes, 16, _CHUNK))
    outer = min(planes, max(_CHANNELS // channels, 1)), min(channels, _CHANNELS)
    copy = zarr.create_array(
        WritableStore(store),
        shape=(planes, channels, rows, columns),
        dtype=source.dtype,
        chunks=(*outer, band, _CHUNK * _CHUNK // band),
    )
    for top in range(0, rows, band):
        part = slice(top, top + band)
        copy[:, :, part] = source.isel(y=part).load()[0]
