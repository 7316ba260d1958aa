"""Frames that are read by window, on the first frame's grid and in working units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from scipy import ndimage

from .inputs import Inputs
from .ports import FRAMES, Array, Port, Window
from .warp import REACH, corners, project, translation, warp

NO_DATA = 1e19
"""Floats this large, and far above the picture's own, are how files mark missing pixels."""


@dataclass(frozen=True)
class Frames:
    """The inputs and what was measured on them. It holds no pixels of any file."""

    port: ClassVar[Port] = FRAMES
    inputs: Inputs
    calibration: xr.Dataset
    """Small and storable, by `frame`:

    - `transform`: 3 × 3, from the first frame's row and column to this frame's.
    - `unit`, `gamma`, and by `c` also `gain` and `offset`: a sample `s` is worth
      `gain * (s / unit) ** gamma + offset` in working units.
    - `clip`: the sample at which the sensor clips, or infinity.
    - `noise`: its standard deviation in working units.
    - `usable`: False for a frame that has no say.
    """

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's channels, rows and columns."""
        return self.inputs.sources[0].shape

    @property
    def usable(self) -> Array:
        """The numbers of the frames that have a say."""
        return np.flatnonzero(self._table["usable"])

    def calibrated(self, **changes: Array) -> Self:
        """The same frames with some of the calibration's variables replaced."""
        variables = {name: self.calibration[name].copy(data=new) for name, new in changes.items()}
        return replace(self, calibration=self.calibration.assign(variables))

    def window(self, rows: slice, columns: slice, frames: Array | None = None) -> Window:
        """Read a window of the usable frames, or those named, on the first frame's grid."""
        frames = self.usable if frames is None else np.asarray(frames)
        shape = rows.stop - rows.start, columns.stop - columns.start
        value = np.empty((len(frames), self.shape[0], *shape), np.float32)
        known = np.empty((len(frames), *shape), bool)
        for place, frame in enumerate(frames):
            value[place], known[place] = self.read(frame, rows, columns)
            if place and not known[place].all():  # a good start for solvers that fill it in
                np.copyto(value[place], value[0], where=known[0] & ~known[place])
        return xr.Dataset(
            {
                "value": (FRAMES.dims, value),
                "known": (("frame", "y", "x"), known),
                "noise": ("frame", self._table["noise"][frames]),
                "ceiling": (("frame", "c"), np.stack([self.ceiling(frame) for frame in frames])),
            },
            {
                "frame": frames,
                "y": np.arange(rows.start, rows.stop),
                "x": np.arange(columns.start, columns.stop),
            },
            {
                "picture_shape": self.shape[1:],
                "colour": self.inputs.colour,
                "black": float(self._table["offset"][0].mean()),
            },
        )

    def read(
        self, frame: int, rows: slice, columns: slice, transform: Array | None = None
    ) -> tuple[Array, Array]:
        """A frame's values (c, y, x) and where they are known, under its or a trial transform."""
        transform = self._table["transform"][frame] if transform is None else transform
        reach = project(transform, corners(rows, columns))
        last = np.array(self.inputs.sources[frame].shape[1:]) - 1
        start = np.clip(np.floor(reach.min(0)) - REACH, 0, last).astype(int)
        stop = np.clip(np.ceil(reach.max(0)) + REACH, 0, last).astype(int) + 1
        if np.array_equal(transform, np.eye(3)):  # so that no needless chunk of a file is read
            start, stop = (np.clip(r, 0, last).astype(int) for r in (reach[0], reach[-1]))
            stop += 1
        pixels, known = self._read_own(frame, *map(slice, start.tolist(), stop.tolist()))
        local = translation(*-start) @ transform @ translation(rows.start, columns.start)
        return warp(pixels, known, local, (rows.stop - rows.start, columns.stop - columns.start))

    def ceiling(self, frame: int) -> Array:
        """(c): the working values at which a frame clips."""
        clip = np.full((self.shape[0], 1, 1), self._table["clip"][frame])
        return self._to_working(clip, frame)[:, 0, 0]

    def to_samples(self, pixels: Array) -> Array:
        """Turn restored pixels (c, y, x) into the first frame's units and sample type."""
        dtype = self.inputs.sources[0].dtype
        gain, offset, unit, gamma = self._tone(0, np.result_type(dtype, np.float32))
        if gamma == 1:
            samples = pixels - offset
            samples *= unit / gain
        else:
            samples = np.maximum((pixels - offset) / gain, 0) ** (1 / gamma) * unit
        if dtype.kind == "f":
            return np.asarray(samples.clip(np.finfo(dtype).min, np.finfo(dtype).max), dtype)
        low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        top = min(self.inputs.ceiling or high, high - (high >> 52))  # floats must not round up
        return np.asarray(np.rint(samples.clip(low, top, out=samples), out=samples), dtype)

    @cached_property
    def _table(self) -> dict[str, Array]:
        return {str(name): variable.values for name, variable in self.calibration.items()}

    def _read_own(self, frame: int, rows: slice, columns: slice) -> tuple[Array, Array]:
        samples = self.inputs.sources[frame].read(rows, columns)
        pixels = self._to_working(samples, frame)
        known = np.ones(pixels.shape[1:], bool)
        if samples.dtype.kind == "f":
            limit = np.float64(max(NO_DATA, 1e9 * float(self._table["unit"][frame])))
            known &= (np.isfinite(pixels) & (np.abs(samples) < limit)).all(0)
        if mask := self.inputs.mask:
            ends = (
                slice(min(s.start, n), min(s.stop, n))
                for s, n in zip((rows, columns), mask.shape[1:], strict=True)
            )
            ignored = mask.read(*ends).any(0)
            known[: ignored.shape[0], : ignored.shape[1]] &= ~ignored
        return (pixels if known.all() else _fill_from_nearest(pixels, known)), known

    def _to_working(self, samples: Array, frame: int) -> Array:
        precision = np.result_type(samples.dtype, np.float32)
        gain, offset, unit, gamma = self._tone(frame, precision)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows counts as missing
            if gamma == 1:
                pixels = samples * (gain / unit)
            else:
                pixels = np.maximum(samples / precision.type(unit), 0) ** gamma * gain
            pixels += offset
            return np.asarray(pixels, np.float32)

    def _tone(
        self, frame: int, precision: np.dtype[np.floating]
    ) -> tuple[Array, Array, float, float]:
        gain, offset = (
            self._table[n][frame, :, None, None].astype(precision) for n in ("gain", "offset")
        )
        return gain, offset, float(self._table["unit"][frame]), float(self._table["gamma"][frame])


def _fill_from_nearest(pixels: Array, known: Array) -> Array:
    if not known.any():
        return np.zeros_like(pixels)
    y, x = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.asarray(pixels[:, y, x])
