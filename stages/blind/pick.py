"""Choosing between estimates of one blur."""

import numpy as np

from .. import journal
from ..ports import Array, Patches, Psfs
from ..registry import stage
from .evidence import edge_energy, spectral_cost, witness
from .kernels import extent
from .patch import Patch, by_channel, kernels_of

_EDGES, _SPRAWL = 0.25, 0.08  # weights beside the spectral cost


@stage("pick-psf", per_patch=True)
def pick_psf(patches: Patches, first: Psfs, second: Psfs, third: Psfs | None = None) -> Psfs:
    """Keep the PSFs that explain the patch best, by its spectrum and by its edges.

    Either measure alone is fooled: the spectrum is blind to phase, the edges favour too little
    blur. Of two that are about as good, the more compact wins.
    """
    rivals = {"first": first, "second": second, "third": third}

    def best(patch: Patch, channel: int) -> Array:
        found = {name: kernels_of(psf, channel) for name, psf in rivals.items() if psf is not None}
        size = max(kernels.shape[-1] for kernels in found.values())
        part = witness(patch, size)

        def cost(name: str) -> float:
            kernels = found[name]
            sprawl = extent(kernels, lost=0.01) / part.side
            edges = edge_energy(part, kernels)
            return float(
                np.nan_to_num(
                    spectral_cost(part, kernels, size) + _EDGES * edges + _SPRAWL * sprawl,
                    nan=np.inf,
                )
            )

        name = min(found, key=cost) if size > 3 else "first"
        journal.choose("picked", name)
        return found[name]

    return by_channel(patches, best)
