"""The last step of the default final pass: the network, on each channel or on a colour picture."""

import numpy as np

from .. import journal
from ..learned.finish import finish
from ..learned.runtime import WEIGHTS, load_network
from ..model import Array, Psfs, Window
from ..operators.kernels import is_point
from .field import by_channel, cells_of

_AFTER_A_PSF = "a trained network finished the restoration. To do without it, add --no-learned."
_WITHOUT_A_PSF = (
    "a trained network removed noise, and mild defocus wherever it found any. "
    "To only denoise, add --no-learned."
)


def finished(window: Window, psf: Psfs, restored: Array, strength: float) -> tuple[Array, Array]:
    """What the network makes of a window's classical restoration, and how much blur it removed.

    Both are (c, y, x).
    """
    network = load_network(WEIGHTS)
    journal.choose("weights", network.checksum)
    journal.notice(_WITHOUT_A_PSF if is_point(psf.values).all() else _AFTER_A_PSF)
    parts, results, maps = by_channel(window, psf), [], []
    for (part, own), classical in zip(parts, np.split(restored, len(parts)), strict=True):
        has_psf = not is_point(own.values[:, 0]).all()
        result, removed = finish(part, classical, cells_of(part, own), network, has_psf, strength)
        if np.all(part.get("counts", False)):  # which have no negative light
            result = np.maximum(result, np.minimum(classical, part.attrs["black"]))
        results.append(result)
        maps.append(np.broadcast_to(removed, result.shape))
    return np.concatenate(results), np.concatenate(maps)
