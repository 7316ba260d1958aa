"""One restoration in a thread of its own. Nothing here touches Qt or a layer."""

import re
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from ..pipeline import restore
from ..pipeline.arrays.layout import arranged
from ..pipeline.calls import Caller, reporting_to
from ..stages.model import Array


class CancelledError(Exception):
    """The user stopped the work."""


@dataclass(frozen=True)
class Restored:
    levels: list[Any]
    """The result on the input's axes; of a store, each level of its pyramid, unread."""
    psf: Array
    """The first channel's, at the picture's middle: (y, x) or (z, y, x)."""
    brightest: float | None
    """Of a stack that was restored in 3-D: the value to show as white."""


class Work(Caller):
    """A restoration that starts at once. The GUI polls its `meter`, `messages` and `outcome`."""

    def __init__(self, image: xr.DataArray, out: Path | None, options: dict[str, Any]) -> None:
        super().__init__()
        self.messages: SimpleQueue[str] = SimpleQueue()
        self.outcome: Future[Restored] = Future()
        self.cancelled = Event()
        self._name = str(image.name)
        arguments = image, out, options
        Thread(target=self._run, args=arguments, name="unsmear", daemon=True).start()

    def advance(self, label: str) -> None:
        if self.cancelled.is_set():
            raise CancelledError
        super().advance(label)

    def worded(self, message: str) -> str:
        """A message that calls the picture by its layer's name."""
        return re.sub(r"(?<!PSF )\barray 1\b", lambda _: self._name, super().worded(message))

    def notice(self, message: str) -> None:
        self.messages.put(f"Note: {self.worded(message)}")

    def warn(self, message: str) -> None:
        self.messages.put(f"Warning: {self.worded(message)}")

    def _run(self, image: xr.DataArray, out: Path | None, options: dict[str, Any]) -> None:
        try:
            with reporting_to(self):
                result = restore(image, out, each="t" if "t" in image.dims else None, **options)
            self.outcome.set_result(_restored(result, image, out))
        except Exception as error:
            self.outcome.set_exception(error)


def _restored(result: xr.Dataset, image: xr.DataArray, store: Path | None) -> Restored:
    def like_image(level: xr.DataArray) -> Any:
        shape = [level.sizes.get(a, n) if a in "zyx" else n for a, n in image.sizes.items()]  # type: ignore[operator]
        return arranged(level.data, "".join(map(str, image.dims)), tuple(shape))

    levels = _pyramid(store) if store else [result.get("hyperstack", result["image"])]
    psfs = result.get("psf_3d", result["psf"])
    psf = psfs[len(psfs) // 2, 0, 0].values
    # Light returns from the haze, so the input's contrast would burn out most of a stack.
    coarsest = levels[-1].isel(t=0, missing_dims="ignore")
    brightest = float(np.nanpercentile(coarsest, 99.9)) if psf.ndim == 3 else None
    return Restored(list(map(like_image, levels)), psf, brightest)


def _pyramid(store: Path) -> list[xr.DataArray]:
    root: Any = zarr.open_group(store, mode="r")
    (pyramid,) = root.attrs["ome"]["multiscales"]
    axes = [axis["name"] for axis in pyramid["axes"]]
    levels = (root[level["path"]] for level in pyramid["datasets"])
    return [xr.DataArray(da.from_zarr(level), dims=axes) for level in levels]
