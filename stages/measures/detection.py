"""Whether a frame, taken alone, shows the blur that was estimated for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ..model import Array
from ..operators.kernels import centred, points
from .energy import above_the_noise, edge_energy
from .patch import Patch
from .spectrum import spectral_gain

_EDGES_FOR, _EDGES_AGAINST = 0.25, 0.06  # weights beside the spectrum; edges lean to no blur
_COMPACT_DISCOUNT = 6
_SMALL_AREA = 22  # pixels
_LEAST_HALVED = 200  # pixels
_LOSS, _LOSS_IF_COMPACT = 0.5, 1.5  # weights of lost edges beside the phase
_MOST_LOSS = 0.08  # beyond it, the ripples are the compression's own
_FULL_SIZE_MARGIN, _SOFTNESS_MARGIN = 2, 8


@dataclass(frozen=True)
class _View:
    """The sharpest frame and its kernel, at one scale."""

    frame: Patch
    kernel: Array

    @classmethod
    def of(cls, patch: Patch, kernels: Array, finest: float) -> Self:
        patch, kernels = above_the_noise(patch, kernels, finest)
        best = [int(patch.sharpness().argmax())]
        return cls(patch.of_frames(best), centred(kernels[best]))

    @cached_property
    def edges(self) -> float:
        """What the kernel saves in edge energy against no blur."""
        return edge_energy(self.frame, points((1, 1), 1)) - self._energy

    def phase(self, loss: float) -> float:
        """What it saves against itself turned by half a circle, which has the same spectrum.

        A lattice in the scene has a phase too, but removing it loses edges, which `loss` weighs.
        """
        return self._turned_energy - self._energy + loss * min(self.edges, 0)

    def ripples(self) -> float:
        """What it explains of the spectrum, as far as the edges agree."""
        spectrum = spectral_gain(self.frame, self.kernel)
        if self.edges > 0:
            return max(spectrum, 0) + _EDGES_FOR * self.edges
        # A large PSF can mimic the ripples of a regular pattern, so the edges then count for more.
        against = _EDGES_AGAINST * max(1, 1 / float(np.square(self.kernel).sum()) / _SMALL_AREA)
        # A scene's own grain also yields a PSF that is nearly a point, but that costs edges.
        discount = _COMPACT_DISCOUNT if is_compact(self.kernel) else 1
        return (spectrum + against * self.edges) / discount

    @cached_property
    def _energy(self) -> float:
        return edge_energy(self.frame, self.kernel)

    @cached_property
    def _turned_energy(self) -> float:
        return edge_energy(self.frame, np.flip(self.kernel))


def shows_blur(patch: Patch, kernels: Array, min_gain: float, compressed: bool) -> bool:
    """Whether the sharpest frame gains more than `min_gain` from its kernel.

    A camera's compression fills the ripples of a true blur, and softens any picture as a compact
    blur would. Such a frame is also judged by phase, at half its size, where it is nearly intact.
    """
    full = _View.of(patch, kernels, 1)
    if not compressed:
        return full.ripples() > min_gain
    half = _View.of(patch, kernels, 0.5) if patch.side >= _LEAST_HALVED else full
    if is_compact(full.kernel):
        return (
            full.edges > _SOFTNESS_MARGIN * min_gain
            or full.phase(_LOSS_IF_COMPACT) > _FULL_SIZE_MARGIN * min_gain
            or half.phase(_LOSS_IF_COMPACT) > min_gain
        )
    return half.phase(_LOSS) > min_gain or (
        full.ripples() > min_gain and half.phase(1) > -_MOST_LOSS
    )


def is_compact(kernel: Array) -> bool:
    """Whether 3 × 3 pixels hold most of a kernel (1, 1, dy, dx)."""
    return bool(9 * ndimage.uniform_filter(kernel[0, 0], 3, mode="constant").max() > 0.5)
