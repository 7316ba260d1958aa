"""Choosing between estimates of one blur."""

from .. import journal
from ..measures.energy import edge_energy
from ..measures.patch import Patch, by_channel, kernels_of
from ..measures.spectrum import spectral_cost
from ..model import Array, Patches, Psfs, stage
from ..operators.kernels import extent

_SPECTRUM = 4  # its weight beside the edges
_SPRAWL_ALONE, _SPRAWL_TOGETHER = 0.35, 1.5  # the cost of a blur as wide as the patch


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
        part = patch.to_judge(size)

        name = min(found, key=lambda name: _cost(part, found[name], size)) if size > 3 else "first"
        journal.choose("picked", name)
        return found[name]

    return by_channel(patches, best)


def _cost(patch: Patch, kernels: Array, padding: int) -> float:
    edges, sprawl = edge_energy(patch, kernels), extent(kernels, lost=0.01) / patch.side
    if len(kernels) > 1:  # a wide PSF can hide how frames differ, and the spectrum rewards that
        return edges + _SPRAWL_TOGETHER * sprawl
    return edges + _SPRAWL_ALONE * sprawl + _SPECTRUM * spectral_cost(patch, kernels, padding)
