"""Finishing a classical restoration with the network."""

from collections.abc import Iterable

import numpy as np

from ..model import Array, Window
from .features import DEFOCUS, DEFOCUS_GAIN, FRAME, Cell, Tones, features_of, smoothed, trust_of
from .runtime import Network

REACH = 48
"""The halo that the network needs. Pixels up to twice as far away matter, but only a little."""
BYTES_PER_PIXEL = 380
"""The peak memory of `finish`, beside the window."""

_WINDOW = 15  # the side of the boxes over which the size of a change is measured
_NOISE_THRESHOLD = 1.5  # in standard deviations
_SLIGHT, _DECISIVE = 0.4, 0.8  # sizes of a change, over that of a whole restoration
_EMPHASIS = 0.8  # the share of the regained detail that each unit of strength above 1 adds again
_NEAR_CEILING = 0.05, 0.01  # between these distances from it, a pixel becomes a highlight


def finish(
    window: Window,
    restored: Array,
    cells: Iterable[Cell],
    network: Network,
    has_psf: bool,
    strength: float = 1,
) -> tuple[Array, Array]:
    """The network's choice (c, y, x) among `restored`, the first frame and filters of both.

    With it comes a map (y, x) from 0 to 1: the size of the change to the frame, over that which
    the PSF called for, or else the mildest defocus. A `strength` above 1 emphasises the fine
    detail that the result has gained.
    """
    features, tones = features_of(window, restored, cells), Tones.of(window)
    change = network(features.planes, features.conditions)[: len(restored), *features.inside]
    change, to_frame = features.contrast * change, features.plane(FRAME)
    size = _size(np.linalg.norm(change, axis=0))
    if has_psf:
        offered = _size(to_frame)
        change *= hedged(size, offered) if trust_of(window) == 1 else 1
    else:
        offered, plain = (_size(features.plane(DEFOCUS.start + n) / DEFOCUS_GAIN) for n in (0, 1))
        change *= hedged(size, plain) * share_above_noise(size, window)
    encoded, gained = features.classical + change, change[0] - to_frame
    if strength > 1:
        encoded[0] += np.float32(_EMPHASIS * (strength - 1)) * (gained - smoothed(gained, 3))
    result = tones.decode(encoded)
    # The network sees nothing above the ceiling, so highlights get their recovered light back.
    far, near = _NEAR_CEILING
    highlight = np.clip((far - (tones.ceiling - result)) / np.float32(far - near), 0, 1)
    result += highlight * np.maximum(restored - tones.ceiling, 0)
    # With no PSF the classical result is the denoised frame, and denoising removes no blur.
    return result, np.minimum(_size(gained if has_psf else change[0]) / offered, 1)


def hedged(size: Array, size_of_restoration: Array) -> Array:
    """The share of a change that is made: all of a decisive one, and half of a slight one.

    Slight ones suit the typical case, so they harm a very good PSF, or a scene that is soft by
    itself. Half of such a change keeps three quarters of its gain, at a quarter of its risk.
    """
    decisive = (size / size_of_restoration - _SLIGHT) / (_DECISIVE - _SLIGHT)
    return np.asarray((1 + decisive.clip(0, 1)) / 2)


def share_above_noise(size: Array, window: Window) -> Array:
    """A non-negative garrote: a change no larger than the noise is no evidence of defocus."""
    return np.asarray(np.maximum(1 - (_NOISE_THRESHOLD * float(window["noise"][0]) / size) ** 2, 0))


def _size(plane: Array) -> Array:
    """The local root mean square, which is never quite zero."""
    return np.asarray(np.sqrt(np.maximum(smoothed(plane**2, _WINDOW), np.float32(1e-8))))
