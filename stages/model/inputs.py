"""What the user hands to a graph, in a form that hides files and formats from the stages."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from ..operators.arrays import Array
from .ports import Psfs
from .recording import Recording


class Source(Protocol):
    """One frame, upright and without alpha. It is safe in threads, and pickles."""

    @property
    def name(self) -> str:
        """What messages call it."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Channels, rows and columns."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The sample type."""

    def read(self, rows: slice, columns: slice) -> Array:
        """A window (c, y, x) within bounds, not to be written to. Missing pixels are NaN."""


class Layered(Source, Protocol):
    """A source of which some channels can be read without the others."""

    def channels(self, start: int, stop: int) -> "Layered": ...


@dataclass(frozen=True)
class ArraySource:
    """A frame held in memory as (c, y, x)."""

    pixels: Array
    name: str = "array"

    @property
    def shape(self) -> tuple[int, int, int]:
        channels, rows, columns = self.pixels.shape
        return channels, rows, columns

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    def read(self, rows: slice, columns: slice) -> Array:
        return self.pixels[:, rows, columns]

    def channels(self, start: int, stop: int) -> Self:
        return replace(self, pixels=self.pixels[start:stop])


@dataclass(frozen=True)
class Volumes:
    """Frames that are restored in 3-D. Their planes are folded into `c`: plane by plane."""

    planes: int
    stacks: tuple[Layered, ...]
    mask: Layered | None = None
    """One with a channel for each of the stacks', if the user's mask has planes."""

    @property
    def channels(self) -> int:
        return self.stacks[0].shape[0] // self.planes

    def middle_planes(self) -> tuple[Layered, ...]:
        first = self.planes // 2 * self.channels
        return tuple(stack.channels(first, first + self.channels) for stack in self.stacks)


@dataclass(frozen=True)
class TimePoint:
    """The frames of one moment of a time-lapse, and their opacities."""

    sources: tuple[Layered, ...]
    alphas: tuple[Layered | None, ...]


@dataclass(frozen=True)
class Stated:
    """What the first frame's file says of its recording."""

    response_curve: bool = False
    """The samples are not linear in light, as a camera's are not."""
    lossy: bool = False
    """They were compressed or smoothed, as in JPEG."""
    saturation: float | None = None
    """The sample at which they saturate, if it is not their integer type's largest."""
    no_data: float | None = None
    """The sample that marks missing pixels."""
    gain: float | None = None
    """Samples for each photon."""
    offset: float | None = None
    read_noise: float | None = None
    """In samples."""
    gamma: float | None = None
    """The power that turns the samples into light."""
    demosaiced: bool = False
    """Each pixel recorded one colour, and has the others from its neighbours."""


@dataclass(frozen=True)
class Inputs:
    """A stage that has an argument of this type receives it without any wiring."""

    sources: tuple[Source, ...]
    """The frames. They have the same channels, but may differ in size and sample type."""
    colour: bool = False
    """The channels are red, green and blue, and share a blur. Otherwise each has its own."""
    stated: Stated = field(default_factory=Stated)
    mask: Source | None = None
    """Not zero on the pixels to ignore, in every frame's own grid."""
    psfs: Psfs | None = None
    """Given PSFs, each summing to 1, with one entry along `frame` for every source."""
    alphas: tuple[Source | None, ...] = ()
    """Each frame's opacity (1, y, x), if it has any."""
    saved: xr.Dataset | None = None
    """The calibration of the run that saved the given PSFs, if it had these very frames."""
    volumes: Volumes | None = None
    """If there are any, `sources` are their middle planes, and `psfs` have the dimension `dz`."""

    times: tuple[TimePoint, ...] = ()
    """Of a time-lapse whose points are restored one by one. The frames above are the middle one."""
    measured: Recording | None = None
    """What `load` found on the whole time-lapse that these frames are one point of."""

    def at(self, time: int) -> Self:
        point = self.times[time]
        volumes = self.volumes and replace(self.volumes, stacks=point.sources)
        sources = volumes.middle_planes() if volumes else point.sources
        return replace(self, sources=sources, alphas=point.alphas, volumes=volumes, times=())

    def slab(self, planes: slice) -> Self:
        """Some planes of the volumes, as the channels of flat frames."""
        assert self.volumes
        whole = self.volumes
        part = planes.start * whole.channels, planes.stop * whole.channels
        return replace(
            self,
            sources=tuple(stack.channels(*part) for stack in whole.stacks),
            mask=whole.mask.channels(*part) if whole.mask else self.mask,
            volumes=None,
        )
