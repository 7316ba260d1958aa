"""One channel of one patch, as the default estimators take it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ..operators.arrays import Array
from ..operators.boxes import box_around
from ..operators.canvas import Canvas, lay_out
from ..operators.derivatives import edge_strength
from ..operators.edges import BIN, edge_tensor, weakest
from ..operators.kernels import resized
from ..solvers.completion import complete_canvas
from .channels import noise_of, valid_of
from .ports import Patches, Psfs, centres_of, label_psfs
from .psfs import kernels_at

LEAST_SIDE = 24
"""A smaller picture holds too little to tell its blur."""
JUDGED_SIDE = 320


@dataclass(frozen=True)
class Patch:
    value: Array
    """(frame, 1, y, x)"""
    known: Array
    """(frame, y, x)"""
    noise: Array
    """(frame)"""

    @property
    def side(self) -> int:
        return int(min(self.value.shape[-2:]))

    @property
    def contrast(self) -> float:
        """The standard deviation of the known pixels."""
        known = self.value[:, 0][self.known]
        return float(known.std()) if known.size else 0

    def of_frames(self, frames: list[int]) -> Self:
        return type(self)(self.value[frames], self.known[frames], self.noise[frames])

    def sharpness(self) -> Array:
        """(frame): the strength of the edges; 0 for a frame that covers much less than others."""
        smooth = ndimage.gaussian_filter(self.value, 1, axes=(2, 3))
        covers = self.known.mean((1, 2)) >= 0.8 * self.known.mean((1, 2)).max()
        common = self.known[covers].all(0, keepdims=True)
        common[:, -1] = common[..., -1] = False  # the step to the opposite border is no edge
        return np.asarray([edge_strength(frame[None], common) for frame in smooth] * covers)

    def to_judge(self, size: int) -> Self:
        """The part on which to judge kernels of `size`."""
        return self.busiest(max(JUDGED_SIDE, 4 * size))

    def busiest(self, side: int) -> Self:
        """The part of at most `side` pixels with the most edges in their weakest direction."""
        if side >= max(self.value.shape[-2:]) or self.side < 3 * BIN:
            return self
        tensor = ndimage.uniform_filter(self._edges, side // BIN, mode="constant", axes=(1, 2))
        y, x = np.ix_(*(np.linspace(-0.5, 0.5, length) for length in tensor.shape[1:]))
        merit = (weakest(tensor) + 1e-9) * (1 - np.hypot(y, x))
        centre = BIN * np.array(np.unravel_index(merit.argmax(), merit.shape))
        rows, columns = box_around(centre, side, self.value.shape)
        return replace(
            self, value=self.value[..., rows, columns], known=self.known[:, rows, columns]
        )

    def completed(self, kernels: Array, padding: int = 0) -> Canvas:
        """The frames on a canvas, with every unknown pixel at its likeliest value."""
        canvas = lay_out(self.value, self.known, max(padding, kernels.shape[-1]))
        complete_canvas(canvas, kernels, self.noise, steps=12)
        return canvas

    @cached_property
    def _edges(self) -> Array:
        return edge_tensor(self.value[0, 0], self.known.all(0))


def channels_of(patches: Patches, index: int = 0) -> list[Patch]:
    """A patch's channels that have a blur of their own; red, green and blue count as one."""
    value = patches["value"].values[index]
    value = value.mean(1, keepdims=True) if patches.attrs["colour"] else value
    valid, noise = valid_of(patches.isel(patch=index)), noise_of(patches)
    return [Patch(value[:, c : c + 1], valid[:, c], noise[:, c]) for c in range(value.shape[1])]


def some_patches(patches: Patches, most: int) -> list[int]:
    """The numbers of up to `most` patches, scattered over a grid by the golden ratio."""
    count = patches.sizes["patch"]
    scattered = (np.arange(most) * 0.618034 % 1 * count).astype(int)
    return list(range(count)) if count <= most else sorted(set(scattered.tolist()))


def kernels_of(psf: Psfs, channel: int, place: Array | tuple[int, int] = (0, 0)) -> Array:
    """One channel's kernels (frame, 1, dy, dx); those of a field, at `place`."""
    return kernels_at(psf, *place)[:, [min(channel, psf.sizes["c"] - 1)]]


def by_channel(patches: Patches, estimate: Callable[[Patch, int], Array]) -> Psfs:
    """Label the kernels (frame, 1, dy, dx) that `estimate(patch, channel)` finds."""
    found = [estimate(patch, channel) for channel, patch in enumerate(channels_of(patches))]
    size = max(kernels.shape[-1] for kernels in found)
    joined = np.concatenate([resized(kernels, size) for kernels in found], axis=1)
    return label_psfs(joined[None], centres_of(patches), patches["frame"].values)
