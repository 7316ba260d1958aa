"""Frames that are read by window, on the first frame's grid and in working units."""

from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from scipy import ndimage

from ..operators.arrays import Array
from ..operators.warp import REACH, corners, project, translation, warp
from .inputs import Inputs
from .ports import FRAMES, Port, Window
from .recording import Recording


@dataclass(frozen=True)
class Frames:
    """The inputs and what was measured on them. It holds no pixels of any file."""

    port: ClassVar[Port] = FRAMES
    inputs: Inputs
    recording: Recording
    transforms: Array
    """(frame, 3, 3): from the first frame's row and column to each frame's."""
    usable: Array
    """The numbers of the frames that are not left out."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's channels, rows and columns."""
        return self.inputs.sources[0].shape

    def recorded(self, **changes: Array) -> Self:
        """The same frames with some of the recording's members replaced."""
        return replace(self, recording=replace(self.recording, **changes))

    def window(self, rows: slice, columns: slice, frames: Array | None = None) -> Window:
        """Read a window of the usable frames, or those named, on the first frame's grid."""
        frames, recording = self.usable if frames is None else np.asarray(frames), self.recording
        shape = len(frames), self.shape[0], rows.stop - rows.start, columns.stop - columns.start
        value, valid = np.empty(shape, np.float32), np.empty(shape, bool)
        for place, frame in enumerate(frames):
            value[place], valid[place] = self._warped(frame, rows, columns, self.transforms[frame])
            if place and not valid[place].all():  # a good start for solvers that fill it in
                np.copyto(value[place], value[0], where=valid[0] & ~valid[place])
        error = np.where(
            np.isnan(recording.model_error), recording.compression, recording.model_error
        )
        return xr.Dataset(
            {
                "value": (FRAMES.dims, value),
                "valid": (FRAMES.dims, valid),
                "known": (("frame", "y", "x"), valid.all(1)),
                "noise": ("frame", recording.noise[frames].mean(1)),
                "channel_noise": (("frame", "c"), recording.noise[frames]),
                "model_error": ("frame", error[frames]),
                "ceiling": (("frame", "c"), np.stack([recording.ceiling(k) for k in frames])),
            },
            {
                "frame": frames,
                "y": np.arange(rows.start, rows.stop),
                "x": np.arange(columns.start, columns.stop),
            },
            {
                "picture_shape": self.shape[1:],
                "colour": self.inputs.colour,
                "black": float(recording.black[0].mean()),
                "gamma": float(recording.gamma[0]),
            },
        )

    def read(
        self, frame: int, rows: slice, columns: slice, transform: Array | None = None
    ) -> tuple[Array, Array]:
        """A frame's values (c, y, x) and where all are valid, under its or a trial transform."""
        transform = self.transforms[frame] if transform is None else transform
        value, valid = self._warped(frame, rows, columns, transform)
        return value, np.asarray(valid.all(0))

    def read_own(self, frame: int, rows: slice, columns: slice) -> tuple[Array, Array]:
        """Values (c, y, x) on a frame's own grid, and which are valid: (1 or c, y, x)."""
        samples = self.inputs.sources[frame].read(rows, columns)
        pixels = self.recording.to_working(samples, frame)
        valid = self.recording.is_valid(samples, frame)
        if samples.dtype.kind == "f":
            valid &= np.isfinite(pixels)
        if len(valid) > 1 and (self.inputs.colour or (valid == valid[0]).all()):
            valid = np.asarray(valid.all(0))[None]
        if mask := self.inputs.mask:
            spans = zip((rows, columns), mask.shape[1:], strict=True)
            ignored = mask.read(*(slice(min(s.start, n), min(s.stop, n)) for s, n in spans)).any(0)
            valid[:, : ignored.shape[0], : ignored.shape[1]] &= ~ignored
        for planes, seen in zip(np.split(pixels, len(valid)), valid, strict=True):
            _fill_from_nearest(planes, seen)
        return pixels, valid

    def to_samples(self, pixels: Array) -> Array:
        """Turn restored pixels (c, y, x) into the first frame's units and sample type."""
        dtype = self.inputs.sources[0].dtype
        samples = self.recording.to_samples(pixels, dtype)
        if dtype.kind == "f":
            return np.asarray(samples.clip(np.finfo(dtype).min, np.finfo(dtype).max), dtype)
        low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        top = min(
            self.inputs.stated.saturation or high, high - (high >> 52)
        )  # floats must not round up
        return np.asarray(np.rint(samples.clip(low, top, out=samples), out=samples), dtype)

    def calibration(self) -> xr.Dataset:
        """All but the inputs: small, and ready to be stored."""
        numbers = np.arange(len(self.transforms))
        members = {field.name: getattr(self.recording, field.name) for field in fields(Recording)}
        variables = {name: (("frame", "c", "term")[: a.ndim], a) for name, a in members.items()}
        variables["transform"] = ("frame", "to", "from"), self.transforms
        variables["usable"] = ("frame",), np.isin(numbers, self.usable)
        return xr.Dataset(variables, {"frame": numbers})

    @classmethod
    def calibrated(cls, inputs: Inputs, calibration: xr.Dataset) -> Self:
        """The inverse of `calibration`."""
        recording = Recording(*(calibration[field.name].values for field in fields(Recording)))
        usable = np.flatnonzero(calibration["usable"])
        return cls(inputs, recording, calibration["transform"].values, usable)

    def _warped(
        self, frame: int, rows: slice, columns: slice, transform: Array
    ) -> tuple[Array, Array]:
        reach = project(transform, corners(rows, columns))
        last = np.array(self.inputs.sources[frame].shape[1:]) - 1
        margin = 0 if np.array_equal(transform, np.eye(3)) else REACH  # spares a file's chunks
        start = np.clip(np.floor(reach.min(0)) - margin, 0, last).astype(int)
        stop = np.clip(np.ceil(reach.max(0)) + margin, 0, last).astype(int) + 1
        pixels, valid = self.read_own(frame, *map(slice, start.tolist(), stop.tolist()))
        local = translation(*-start) @ transform @ translation(rows.start, columns.start)
        shape = rows.stop - rows.start, columns.stop - columns.start
        groups = zip(np.split(pixels, len(valid)), valid, strict=True)
        values, covered = zip(*(warp(*group, local, shape) for group in groups), strict=True)
        return np.concatenate(values) if len(values) > 1 else values[0], np.stack(covered)


def _fill_from_nearest(pixels: Array, valid: Array) -> None:
    if not valid.any():
        pixels[:] = 0
    elif not valid.all():
        y, x = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
        pixels[:] = pixels[:, y, x]
