"""What a restoration added to a frame that no scene would: grain, overshoot, impossible values."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..model import Array

_DETAIL, _WINDOW = 7, 9  # pixels: the scale of detail, and the side over which its power is taken
_FLAT_SHARE = 0.25
_VISIBLE = 0.003  # of the range: weaker noise may grow by any factor up to this level unseen
_FAR = 0.1  # of the range


class Artefacts(NamedTuple):
    noise_gain: float
    """The factor by which the fine detail of the frame's flattest parts has grown."""
    overshoot: float
    """How far the result leaves the frame's local range, over the frame's standard deviation."""
    out_of_range: float
    """The share of pixels far above the ceiling, or black where the frame is nowhere near it."""


def artefacts(
    frame: Array, restored: Array, known: Array, extent: int, limits: tuple[float, float]
) -> Artefacts:
    """Compare two planes, for a PSF of `extent` pixels and a sensor's black level and ceiling."""
    before, after = _detail_power(frame), _detail_power(restored)
    flat = known & (before <= np.quantile(before[known], _FLAT_SHARE))
    noise_gain = np.sqrt(np.median(after[flat]) / max(np.median(before[flat]), _VISIBLE**2))
    black, ceiling = limits
    low, high = ndimage.minimum_filter(frame, extent), ndimage.maximum_filter(frame, extent)
    beyond = np.maximum(np.minimum(restored, ceiling) - high, low - restored).clip(0)
    overshoot = np.sqrt(np.mean(beyond[known] ** 2)) / max(frame[known].std(), _FAR)
    impossible = (restored > ceiling + _FAR) | (
        (restored < black + _VISIBLE) & (low > black + _FAR)
    )
    return Artefacts(float(noise_gain), float(overshoot), float(impossible[known].mean()))


def _detail_power(plane: Array) -> Array:
    detail = plane - ndimage.uniform_filter(plane, _DETAIL)
    return np.asarray(np.maximum(ndimage.uniform_filter(detail**2, _WINDOW), 0))
