"""Frames that are read by window, on the first frame's grid and in working units."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from ..operators.arrays import Array
from ..operators.boxes import Box
from ..operators.warp import REACH, corners, project, translation, warp
from .inputs import Inputs
from .ports import FRAMES, Port, Window
from .recording import ADDED_LATER, STORED_AS, Recording
from .validity import VALID, fill_from_nearest, states_of

_KEYS = {field.name: STORED_AS.get(field.name, field.name) for field in fields(Recording)}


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

    def window(
        self, rows: slice, columns: slice, frames: Array | None = None, planes: slice | None = None
    ) -> Window:
        """Read a window of the usable frames, or those named, on the first frame's grid.

        With `planes`, it is a window of volumes, and has `z` before `y`.
        """
        frames, recording = self.usable if frames is None else np.asarray(frames), self.recording
        value, valid = self._aligned(frames, rows, columns, planes)
        spans = ({"z": planes} if planes else {}) | {"y": rows, "x": columns}
        lines = np.array([recording.noise_line(frame) for frame in frames])
        return xr.Dataset(
            {
                "value": (("frame", "c", *spans), value),
                "valid": (("frame", "c", *spans), valid),
                "known": (("frame", *spans), valid.all(1)),
                "noise": ("frame", recording.noise[frames].mean(1)),
                "channel_noise": (("frame", "c"), recording.noise[frames]),
                "sure_share": (("frame", "c"), recording.sure_share[frames]),
                "model_error": ("frame", recording.error[frames]),
                "strength": ("c", recording.strength[0]),
                "psf_origin": ("c", recording.psf_origin[0]),
                "psf_confidence": ("c", recording.psf_confidence[0]),
                "dark_variance": (("frame", "c"), lines[:, 0]),
                "zero": ("c", recording.black[0]),
                "gain": (("frame", "c"), lines[:, 1]),
                "counts": ("c", recording.counts[0]),
                "background": (
                    "c",
                    recording.to_working(recording.background[0, :, None, None], 0).ravel(),
                ),
                "ceiling": (("frame", "c"), np.stack([recording.ceiling(k) for k in frames])),
            },
            {"frame": frames} | {axis: np.arange(s.start, s.stop) for axis, s in spans.items()},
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
        ((value, valid),) = self._warped(frame, rows, columns, transform)
        return value, np.asarray(valid.all(0))

    def read_own(self, frame: int, rows: slice, columns: slice) -> tuple[Array, Array]:
        """Values (c, y, x) on a frame's own grid, and which are valid: (1 or c, y, x)."""
        return next(self._working_planes(frame, (rows, columns)))

    def to_samples(
        self, pixels: Array, dtype: np.dtype[Any] | None = None, channels: Any = slice(None)
    ) -> tuple[Array, int, bool]:
        """Restored pixels (c, y, x) in the first frame's units, and in `dtype` or its sample type.

        Also gives the number of samples that were clearly beyond the type's range, and whether
        they were light rather than an edge's overshoot. `channels` says which channels these are.
        """
        stated = None if dtype or self.recording.counts[0].any() else self.inputs.stated.saturation
        dtype = dtype or self.inputs.sources[0].dtype
        samples = self.recording.to_samples(
            pixels, np.result_type(dtype, self.inputs.sources[0].dtype), channels
        )
        low, high = sample_range(dtype)
        high = min(stated or high, high) if dtype.kind != "f" else high
        span, counts = (
            self.recording.unit[0] / self.recording.scale[0].max(),
            self.recording.counts[0].any(),
        )
        slack = np.float64(span * (0.01 if counts else 0.1))
        beyond = np.count_nonzero((samples > high + slack) | (samples < low - slack))
        lost = beyond and (
            counts or samples.max() > high + 5 * slack or samples.min() < low - 5 * slack
        )
        samples = samples.clip(low, high, out=samples)
        rounded = samples if dtype.kind == "f" else np.rint(samples, out=samples)
        return np.asarray(rounded, dtype), int(beyond), bool(lost)

    def calibration(self) -> xr.Dataset:
        """The recording and the registration, as a small dataset that can be stored."""
        numbers = np.arange(len(self.transforms))
        members = {key: getattr(self.recording, name) for name, key in _KEYS.items()}
        variables = {
            name: (("frame", "c", f"{name}_term")[: a.ndim], a) for name, a in members.items()
        }
        variables["transform"] = ("frame", "to", "from"), self.transforms
        variables["usable"] = ("frame",), np.isin(numbers, self.usable)
        return xr.Dataset(variables, {"frame": numbers})

    @classmethod
    def calibrated(cls, inputs: Inputs, calibration: xr.Dataset) -> Self:
        """The inverse of `calibration`."""
        unit, channels = calibration["unit"].values, calibration.sizes["c"]
        stored = {
            name: calibration[key].values
            for name, key in _KEYS.items()
            if key in calibration or key not in ADDED_LATER
        }
        recording = replace(Recording.linear(unit, unit, channels), **stored)
        usable = np.flatnonzero(calibration["usable"])
        return cls(inputs, recording, calibration["transform"].values, usable)

    def _working_planes(
        self, frame: int, box: Box, planes: slice | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """As `read_own`, for each plane. Invalid pixels take the nearest valid one's value."""
        for samples, states in states_of(self.inputs, self.recording, frame, box, planes):
            pixels, valid = self.recording.to_working(samples, frame), states == VALID
            if samples.dtype.kind == "f" and not (finite := np.isfinite(pixels)).all():
                valid &= finite.all(0) if len(valid) == 1 else finite
            for channels, seen in zip(np.split(pixels, len(valid)), valid, strict=True):
                fill_from_nearest(channels, seen)
            yield pixels, valid

    def _aligned(
        self, frames: Array, rows: slice, columns: slice, planes: slice | None
    ) -> tuple[Array, Array]:
        """Values (frame, c, [z], y, x) on the first frame's grid, and which are valid."""
        depth = planes.stop - planes.start if planes else 1
        shape = (
            len(frames),
            depth,
            self.shape[0],
            rows.stop - rows.start,
            columns.stop - columns.start,
        )
        value, valid = np.empty(shape, np.float32), np.empty(shape, bool)
        for k, frame in enumerate(frames):
            warped = self._warped(frame, rows, columns, self.transforms[frame], planes)
            for z, plane in enumerate(warped):
                value[k, z], valid[k, z] = plane
            if k and not valid[k].all():  # the first frame is a good start for filling gaps
                np.copyto(value[k], value[0], where=valid[0] & ~valid[k])
        return (
            (value.swapaxes(1, 2), valid.swapaxes(1, 2)) if planes else (value[:, 0], valid[:, 0])
        )

    def _warped(
        self, frame: int, rows: slice, columns: slice, transform: Array, planes: slice | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """As `_working_planes`, resampled to a window of the first frame's grid."""
        reach = project(transform, corners(rows, columns))
        last = np.array(self.inputs.sources[frame].shape[1:]) - 1
        margin = 0 if np.array_equal(transform, np.eye(3)) else REACH  # reads fewer chunks
        start = np.clip(np.floor(reach.min(0)) - margin, 0, last).astype(int)
        stop = np.clip(np.ceil(reach.max(0)) + margin, 0, last).astype(int) + 1
        box = slice(int(start[0]), int(stop[0])), slice(int(start[1]), int(stop[1]))
        local = translation(*-start) @ transform @ translation(rows.start, columns.start)
        shape = rows.stop - rows.start, columns.stop - columns.start
        for pixels, valid in self._working_planes(frame, box, planes):
            groups = zip(np.split(pixels, len(valid)), valid, strict=True)
            values, covered = zip(*(warp(*group, local, shape) for group in groups), strict=True)
            yield np.concatenate(values) if len(values) > 1 else values[0], np.stack(covered)


def sample_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least and the largest value of a type, as floats that do not round beyond it."""
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return float(low), float(high - (high >> 52))
