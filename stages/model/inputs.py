"""What the user hands to a graph, in a form that hides files and formats from the stages."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import isqrt
from typing import Any, Self

import numpy as np
import xarray as xr

from ..operators.diffraction import Optics
from ..operators.warp import recentred
from .ports import Psfs, focal_planes, moved
from .recording import Recording
from .source import Source, join
from .within import Within

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_MONTAGE_SIDE = 5  # as many as the blocks that are sampled, so each lies on another picture


@dataclass(frozen=True)
class Stated:
    """What the first frame's file states about the sensor and the processing."""

    response_curve: bool = False
    """The samples are not linear in light, as a camera's are not."""
    lossy: bool = False
    """They were compressed or smoothed, as in JPEG."""
    saturation: float | None = None
    """The sample at which they saturate, if it is not their integer type's largest."""
    no_data: float | None = None
    """The sample that marks missing pixels."""
    gain: float | None = None
    """Sample units per photon."""
    offset: float | None = None
    read_noise: float | None = None
    """Its standard deviation, in sample units."""
    gamma: float | None = None
    """The exponent that makes the samples linear in light."""
    demosaiced: bool = False
    """Each pixel recorded one colour, and has the others from its neighbours."""


@dataclass(frozen=True)
class Inputs:
    """A stage that has an argument of this type receives it without any wiring."""

    sources: tuple[Source, ...]
    """The frames, upright and without alpha. They may differ in rows, columns and sample type."""
    colour: bool = False
    """The channels are red, green and blue, and share a blur. Otherwise each has its own."""
    stated: Stated = field(default_factory=Stated)
    mask: Source | None = None
    """Not zero on the pixels to ignore, in every frame's own grid."""
    psfs: Psfs | None = None
    """Given PSFs, each summing to 1, one along `frame` for every source; with `dz` for stacks."""
    alphas: tuple[Source | None, ...] = ()
    """Each frame's opacity, if it has any."""
    saved: xr.Dataset | None = None
    """The calibration of the run that saved the given PSFs, if it had these very frames."""
    measured: Recording | None = None
    """What `load` found on the whole time-lapse that these frames are one point of."""
    within: Within | None = None
    """The only part to restore. The stages before the final pass see just its rectangle."""
    copied: tuple[int, ...] = ()
    """The channels that cannot be restored, such as transmitted light. The result copies them."""
    optics: Optics | None = None
    """The microscopes that the PSFs of a stack were computed from, if they were."""

    @property
    def planes(self) -> int:
        """More than 1 if the frames are stacks that are restored in 3-D."""
        return self.sources[0].sizes["z"]

    @property
    def time_points(self) -> int:
        """More than 1 for a time-lapse whose points are restored one by one."""
        return self.sources[0].sizes["t"]

    def isel(self, **parts: int | slice) -> Self:
        """Select along `t`, `z`, `y` or `x`. A mask that lacks an axis holds all along it."""

        def select(source: Source) -> Source:
            return source.isel(**{a: part for a, part in parts.items() if source.sizes[a] > 1})

        return replace(
            self,
            sources=tuple(map(select, self.sources)),
            alphas=tuple(alpha and select(alpha) for alpha in self.alphas),
            mask=self.mask and select(self.mask),
        )

    def selected(self) -> Self:
        """The inputs cut to the rectangle of `within`, with positions counted from its corner."""
        if self.within is None:
            return self
        rows, columns = self.within.box
        psfs = None if self.psfs is None else moved(self.psfs, -rows.start, -columns.start)
        if (saved := self.saved) is not None:
            transforms = recentred(saved["transform"].values, -rows.start, -columns.start)
            saved = saved.assign(transform=saved["transform"].copy(data=transforms))
        return replace(self.isel(y=rows, x=columns), psfs=psfs, saved=saved, within=None)

    def montage(self) -> Self:
        """2-D inputs that show many planes or time points side by side, to measure a sensor on."""
        planes, times = self.planes, self.time_points
        if planes == times == 1:
            return self

        def picture(number: int) -> Inputs:
            if planes == 1:
                return self.isel(t=number)
            # Steps of the golden ratio spread the planes evenly over the time points.
            return self.isel(z=number, t=int(number * _GOLDEN_RATIO % 1 * times))

        numbers = _shuffled_grid(planes if planes > 1 else times)
        grid = [list(map(picture, row)) for row in numbers]

        def tiled(pick: Callable[[Inputs, int], Any], frame: int = 0) -> Source:
            return join([join([pick(one, frame) for one in row], "x") for row in grid], "y")

        return replace(
            self,
            sources=tuple(
                tiled(lambda one, k: one.sources[k], k) for k in range(len(self.sources))
            ),
            alphas=tuple(
                alpha and tiled(lambda one, k: one.alphas[k], k)
                for k, alpha in enumerate(self.alphas)
            ),
            mask=self.mask and tiled(lambda one, _: one.mask),
            psfs=None if self.psfs is None else focal_planes(self.psfs),
        )


def _shuffled_grid(count: int) -> list[list[int]]:
    """Numbers spread evenly over `range(count)`, laid out on a grid in random order."""
    rows = min(isqrt(count), _MONTAGE_SIDE)
    columns = min(count // rows, _MONTAGE_SIDE)
    even = np.linspace(0, count - 1, rows * columns).round().astype(int)
    return list(np.random.default_rng(0).permutation(even).reshape(rows, columns).tolist())
