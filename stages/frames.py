"""Frames that are read by window, on the first frame's grid and in working units."""

from dataclasses import dataclass
from typing import ClassVar

import xarray as xr

from .inputs import Inputs
from .ports import FRAMES, Array, Port, Window


@dataclass(frozen=True)
class Frames:
    """The inputs and what was measured on them. It holds no pixels of any file."""

    port: ClassVar[Port] = FRAMES
    inputs: Inputs
    calibration: xr.Dataset
    """Small and storable, by `frame`: `transform` (3 × 3, from the first frame's row and column
    to this frame's), `gain` and `offset` (by `c`, from samples to working units) and `noise`."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's channels, rows and columns."""
        return self.inputs.sources[0].shape

    def window(self, rows: slice, columns: slice, frames: Array | None = None) -> Window:
        """Read a window of all frames, or of those named, warped onto the first frame's grid."""
        raise NotImplementedError

    def to_samples(self, pixels: Array) -> Array:
        """Turn restored pixels (c, y, x) into the first frame's units and sample type."""
        raise NotImplementedError
