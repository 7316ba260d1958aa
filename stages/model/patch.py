"""One channel of one patch as plain arrays, which is what the default estimators work on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ..operators.arrays import Array, Shape
from ..operators.boxes import box_around
from ..operators.canvas import Canvas, lay_out
from ..operators.derivatives import BIN, edge_strength, smaller_eigenvalue, structure_tensor
from ..operators.fourier import frequencies
from ..operators.kernels import stacked
from ..operators.resampling import downscaled
from ..solvers.completion import complete_canvas
from .channels import has_edge_error, noise_of, valid_of
from .ports import Patches, Psfs, centres_of, label_psfs
from .psfs import kernels_at
from .recording import NOISE_FREQUENCIES

MIN_SIDE = 24
"""A smaller picture holds too little to estimate its blur."""
SCORING_SIDE = 320
_WHITE = np.ones(len(NOISE_FREQUENCIES))


@dataclass(frozen=True)
class Patch:
    value: Array
    """(frame, 1, y, x)"""
    known: Array
    """(frame, y, x)"""
    noise: Array
    """(frame): the noise's standard deviation, at the frequencies where it is strongest."""
    has_edge_error: bool = False
    """Whether any frame has an edge error, from lossy compression or from noise reduction."""
    spectrum: Array = field(default_factory=lambda: _WHITE)
    """The noise's variance at `NOISE_FREQUENCIES` over its largest, averaged over the frames."""

    @property
    def side(self) -> int:
        return int(min(self.value.shape[-2:]))

    @cached_property
    def std(self) -> float:
        """The standard deviation of the known pixels."""
        known = self.value[:, 0][self.known]
        return float(known.std()) if known.size else 0

    @cached_property
    def structure_tensor(self) -> Array:
        """The structure tensor of the first frame, where all frames are known."""
        return structure_tensor(self.value[0, 0], self.known.all(0))

    def noise_colour(self, shape: Shape) -> Array:
        """`spectrum` at every frequency of an FFT of this shape."""
        radius = np.hypot(*frequencies(shape))
        return np.asarray(np.interp(radius, NOISE_FREQUENCIES, self.spectrum), np.float32)

    def of_frames(self, frames: list[int]) -> Self:
        return replace(
            self, value=self.value[frames], known=self.known[frames], noise=self.noise[frames]
        )

    def downscaled(self, scale: float) -> Self:
        canvas = downscaled(self.value, self.known, scale, 2)
        value, known = canvas.crop(canvas.observed), canvas.crop(canvas.known)
        before = np.multiply(NOISE_FREQUENCIES, scale)
        spectrum = np.interp(before, NOISE_FREQUENCIES, self.spectrum)
        return replace(self, value=value, known=known, noise=self.noise * scale, spectrum=spectrum)

    def sharpness(self) -> Array:
        """(frame): the strength of the edges; 0 for a frame that covers much less than others."""
        smooth = ndimage.gaussian_filter(self.value, 1, axes=(2, 3))
        covers = self.known.mean((1, 2)) >= 0.8 * self.known.mean((1, 2)).max()
        common = self.known[covers].all(0, keepdims=True)
        common[:, -1] = common[..., -1] = False  # the step to the opposite border is no edge
        return np.asarray([edge_strength(frame[None], common) for frame in smooth] * covers)

    def scoring_region(self, size: int) -> Self:
        """The part on which kernels of `size` are scored."""
        return self.busiest(max(SCORING_SIDE, 4 * size))

    def busiest(self, side: int) -> Self:
        """The part of at most `side` pixels with the strongest edges in all directions."""
        if side >= max(self.value.shape[-2:]) or self.side < 3 * BIN:
            return self
        tensor = ndimage.uniform_filter(
            self.structure_tensor, side // BIN, mode="constant", axes=(1, 2)
        )
        y, x = np.ix_(*(np.linspace(-0.5, 0.5, length) for length in tensor.shape[1:]))
        score = (smaller_eigenvalue(tensor) + 1e-9) * (1 - np.hypot(y, x))
        centre = BIN * np.array(np.unravel_index(score.argmax(), score.shape))
        rows, columns = box_around(centre, side, self.value.shape)
        return replace(
            self, value=self.value[..., rows, columns], known=self.known[:, rows, columns]
        )

    def completed(self, kernels: Array, padding: int = 0) -> Canvas:
        """The frames on a canvas, with every unknown pixel at its likeliest value."""
        canvas = lay_out(self.value, self.known, max(padding, kernels.shape[-1]))
        complete_canvas(canvas, kernels, self.noise, steps=12)
        return canvas


def channels_of(patches: Patches, index: int = 0) -> list[Patch]:
    """A patch's channels that have a blur of their own; red, green and blue count as one."""
    value = patches["value"].values[index]
    value = value.mean(1, keepdims=True) if patches.attrs["colour"] else value
    valid, noise = valid_of(patches.isel(patch=index)), noise_of(patches)
    spectrum = np.mean(np.asarray(patches.get("spectrum", _WHITE[None])), axis=0)
    return [
        Patch(value[:, c : c + 1], valid[:, c], noise[:, c], has_edge_error(patches), spectrum)
        for c in range(value.shape[1])
    ]


def some_patches(patches: Patches, most: int) -> list[int]:
    """The numbers of up to `most` patches, scattered over a grid by the golden ratio."""
    count = patches.sizes["patch"]
    scattered = (np.arange(most) * 0.618034 % 1 * count).astype(int)
    return list(range(count)) if count <= most else sorted(set(scattered.tolist()))


def kernels_of(psf: Psfs, channel: int, place: Array | tuple[int, int] = (0, 0)) -> Array:
    """One channel's kernels (frame, 1, dy, dx). A field is interpolated at `place`."""
    return kernels_at(psf, *place)[:, [min(channel, psf.sizes["c"] - 1)]]


def label_channels(patches: Patches, kernels: Sequence[Array]) -> Psfs:
    """The PSFs of a patch, from each channel's kernels (frame, 1, dy, dx)."""
    joined = stacked([own[:, 0] for own in kernels], axis=1)
    return label_psfs(joined[None], centres_of(patches), patches["frame"].values)


def by_channel(patches: Patches, estimate: Callable[[Patch, int], Array]) -> Psfs:
    """The PSFs of a patch, from the kernels that `estimate(patch, channel)` finds."""
    found = [estimate(patch, channel) for channel, patch in enumerate(channels_of(patches))]
    return label_channels(patches, found)
