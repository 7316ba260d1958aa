"""Whether a frame, taken alone, shows the blur that was estimated for it."""

import numpy as np
from scipy import ndimage

from ..blind.patch import Patch
from ..kernels import centred, points
from ..ports import Array
from .evidence import above_the_noise, edge_energy, edge_gain, spectral_gain

_EDGES_FOR, _EDGES_AGAINST = 0.25, 0.06  # weights beside the spectrum; edges lean to no blur
_LOSS, _LOSS_IF_COMPACT = 0.5, 1.5  # weights beside the phase
_MOST_LOSS = 0.08  # beyond it, ripples are those of the compression
_COMPACT_DOUBT, _FINE_DOUBT = 6, 2
_SMALL_AREA = 22  # pixels
_LEAST_HALVED = 200  # pixels


def shows_blur(patch: Patch, kernels: Array, evidence: float, compressed: bool) -> bool:
    """Whether the sharpest frame gives more than `evidence` for its kernel (frame, 1, dy, dx).

    A camera's compression wipes out the ripples of a true blur, and softens any picture as a
    compact one would. In such a frame the phase counts too, and for a compact blur it alone.
    """
    frame, kernel = _sharpest(*above_the_noise(patch, kernels))
    if not compressed:
        return _by_ripples(frame, kernel) > evidence
    # At half the size, a frame has lost most of what compression did to it.
    finest = 0.5 if patch.side >= _LEAST_HALVED else 1
    coarse = _sharpest(*above_the_noise(patch, kernels, finest))
    if is_compact(kernel):
        views = (coarse, evidence), ((frame, kernel), _FINE_DOUBT * evidence)
        return any(_by_phase_alone(*view) > least for view, least in views)
    phase, loss = _phase_and_loss(*coarse)
    if loss - phase > _MOST_LOSS:
        return False
    return phase - _LOSS * loss > evidence or _by_ripples(frame, kernel) > evidence


def is_compact(kernel: Array) -> bool:
    """Whether 3 × 3 pixels hold most of a kernel (1, 1, dy, dx)."""
    return bool(9 * ndimage.uniform_filter(kernel[0, 0], 3, mode="constant").max() > 0.5)


def _sharpest(patch: Patch, kernels: Array) -> tuple[Patch, Array]:
    best = [int(patch.sharpness().argmax())]
    return patch.of_frames(best), centred(kernels[best])


def _by_ripples(frame: Patch, kernel: Array) -> float:
    spectrum, edges = spectral_gain(frame, kernel), edge_gain(frame, kernel)
    if edges > 0:
        return max(spectrum, 0) + _EDGES_FOR * edges
    # A large PSF can mimic the ripples of a regular pattern, so the edges then count for more.
    against = _EDGES_AGAINST * max(1, 1 / float(np.square(kernel).sum()) / _SMALL_AREA)
    # A scene's own grain also yields a PSF that is nearly a point, but that costs edges.
    return (spectrum + against * edges) / (_COMPACT_DOUBT if is_compact(kernel) else 1)


def _by_phase_alone(frame: Patch, kernel: Array) -> float:
    """A lattice in the scene has a phase too, but removing it as a blur costs edges."""
    phase, loss = _phase_and_loss(frame, kernel)
    return phase - _LOSS_IF_COMPACT * loss


def _phase_and_loss(frame: Patch, kernel: Array) -> tuple[float, float]:
    """What a kernel saves in edges against its twin, and what it loses against no blur.

    The twin is turned by half a circle, and so has the same spectrum but not the same phase.
    """
    own, twin, none = (
        edge_energy(frame, rival) for rival in (kernel, np.flip(kernel), points((1, 1), 1))
    )
    return twin - own, max(own - none, 0)
