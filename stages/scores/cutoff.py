"""The blur that a fluorescence picture has even in focus: that of the objective's aperture.

It has no zeros or edges for a search to find, but it ends the spectrum at a cutoff frequency.
"""

import numpy as np
from scipy import special

from ..model import Array
from ..model.patch import Patch
from ..operators.kernels import normalised, odd
from .periodogram import periodogram

_SIDE = 64  # of the periodogram's blocks
_CUTOFFS = np.geomspace(0.1, 0.8, 16)  # cycles per pixel
_MAX_CUTOFF = 0.42  # a spectrum that reaches farther may be that of a sharp picture
_MIN_GAIN = 0.003  # nats per frequency, over a scene that is not blurred
_MARGIN = 1.2  # a soft specimen ends the spectrum early, and too wide a PSF does more harm


def diffraction_limit(frame: Patch) -> Array | None:
    """An Airy pattern a little narrower than the frame's spectrum suggests, if one fits."""
    spectrum = periodogram(frame, _SIDE)
    if spectrum is None:
        return None
    costs = [spectrum.cost(airy(cutoff)) for cutoff in _CUTOFFS]
    best = int(np.argmin(costs))
    gain = spectrum.cost(np.ones((1, 1))) - costs[best]
    if not _CUTOFFS[0] < _CUTOFFS[best] < _MAX_CUTOFF or gain < _MIN_GAIN:
        return None
    return airy(_MARGIN * _CUTOFFS[best])


def airy(cutoff: float) -> Array:
    """The PSF of a round pupil in focus, out to about its third ring."""
    size = odd(8 / cutoff)
    offsets = np.arange(size) - size // 2
    distance = np.hypot(offsets[:, None], offsets)
    phase = np.maximum(np.pi * cutoff * distance, 1e-6)
    fade = np.clip(cutoff * (size / 2 - distance), 0, 1)
    return normalised((special.j1(phase) / phase) ** 2 * fade)
