"""Choosing between estimates of one blur."""

import numpy as np

from .. import journal
from ..measures.energy import edge_energy
from ..measures.judge import judged
from ..measures.patch import LEAST_SIDE, Patch, by_channel, kernels_of
from ..model import Array, Patches, Psfs, stage
from ..model.channels import is_compressed
from ..operators.kernels import extent

_SPRAWL = 1.5  # the cost of a blur as wide as the patch, which can hide how frames differ


@stage("pick-psf", per_patch=True)
def pick_psf(
    patches: Patches,
    first: Psfs,
    second: Psfs,
    third: Psfs | None = None,
    fourth: Psfs | None = None,
) -> Psfs:
    """Keep the PSFs that are expected to restore the patch best.

    For one frame the judge decides. Several frames decide by the edge energy that they share, and
    of two estimates that are about as good, the more compact wins.
    """
    rivals = {"first": first, "second": second, "third": third, "fourth": fourth}

    def best(patch: Patch, channel: int) -> Array:
        found = {name: kernels_of(psf, channel) for name, psf in rivals.items() if psf is not None}
        merits = _merits(patch, list(found.values()), is_compressed(patches))
        name = list(found)[int(np.argmax(merits))]
        journal.choose("picked", name)
        return found[name]

    return by_channel(patches, best)


def _merits(patch: Patch, rivals: list[Array], compressed: bool) -> list[float]:
    if patch.side < LEAST_SIDE:
        return [0]
    if len(patch.value) == 1:
        return [verdict.merit for verdict in judged(patch, rivals, compressed)]
    part = patch.to_judge(max(kernels.shape[-1] for kernels in rivals))
    return [-edge_energy(part, k) - _SPRAWL * extent(k, lost=0.01) / part.side for k in rivals]
