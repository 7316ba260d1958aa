"""What independent estimates of one blur say about a kernel, as numbers for the judge to weigh.

Searches that start apart seldom end at the same wrong trail, whatever the camera did to the frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model import Array
from ..operators.kernels import points, similarity
from .indicators import Indicators

_EXACT = 0.002


class Consensus(NamedTuple):
    """All are 0 for a kernel that has no rivals."""

    rivalled: float = 0
    agreement: float = 0
    """The kernel's similarity to the nearest estimate but its own source."""
    shared_blur: float = 0
    """How far that exceeds its similarity to a point, on which any failed searches agree."""
    rival_blur: float = 0
    """The most shared blur that an estimate unlike this kernel has."""
    edges_behind: float = 0
    """How far the kernel lies behind the best estimate in each of three indicators."""
    phase_behind: float = 0
    ripples_behind: float = 0
    confirmed_shape: float = 0
    """The shared blur of a kernel that is exactly symmetric, as only a family's is."""


def consensus(kernels: Sequence[Array], shown: Sequence[Indicators], voters: int) -> Array:
    """(kernel, `Consensus`). The first `voters` are independent; the rest were made from them."""
    if voters < 2:
        return np.array([Consensus()] * len(kernels), float)
    planes = [kernel[0, 0] for kernel in kernels]
    alike = np.array([[similarity(own, other) for other in planes[:voters]] for own in planes])
    agreement = np.sort(alike)[:, -2]
    shared = np.maximum(agreement - [similarity(own, points((), 1)) for own in planes], 0)
    rival = (shared[:voters] * (1 - alike)).max(1)
    gains = np.array(
        [(s.faint_edges + s.strong_edges, s.phase + s.coarse_phase, s.ripples) for s in shown]
    )
    behind = gains[:voters].max(0) - gains
    confirmed = shared * [abs(s.asymmetry) < _EXACT for s in shown]
    return np.column_stack([np.ones(len(planes)), agreement, shared, rival, behind, confirmed])
