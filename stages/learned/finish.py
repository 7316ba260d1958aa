"""Finishing a classical restoration with the network."""

from collections.abc import Iterable

import numpy as np

from ..model import Array, Window
from .features import DEFOCUS, DEFOCUS_GAIN, FRAME, Cell, Tones, features_of, smoothed
from .runtime import Network

REACH = 48
"""The halo that the network needs. Pixels up to twice as far away matter, but by less than the
rounding of 8 bits."""
BYTES_PER_PIXEL = 380
"""The peak memory of `finish`, beside the window."""

_EMPHASIS = 0.8  # the share of the regained detail that each unit of strength above 1 adds again
_NEAR_CEILING = 0.05, 0.01  # between these distances from it, a pixel becomes a highlight
_MAP_WINDOW = 15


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
    encoded = features.classical + features.contrast * change
    gained = encoded[0] - features.classical[0] - features.plane(FRAME)
    if strength > 1:
        encoded[0] += np.float32(_EMPHASIS * (strength - 1)) * (gained - smoothed(gained, 3))
    result = tones.decode(encoded)
    # The network sees nothing above the ceiling, so highlights get their recovered light back.
    far, near = _NEAR_CEILING
    highlight = np.clip((far - (tones.ceiling - result)) / np.float32(far - near), 0, 1)
    result += highlight * np.maximum(restored - tones.ceiling, 0)

    if has_psf:
        made, offered = gained, features.plane(FRAME)
    else:  # the classical result is the denoised frame, and denoising removes no blur
        made, offered = features.contrast * change[0], features.plane(DEFOCUS.start) / DEFOCUS_GAIN
    made, offered = (np.abs(smoothed(each**2, _MAP_WINDOW)) for each in (made, offered))
    return result, np.minimum(np.sqrt(made / (offered + np.float32(1e-8))), 1)
