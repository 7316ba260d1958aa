"""Choosing between estimates of one blur."""

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..measures.energy import edge_energy
from ..measures.judge import EVIDENCE, Evidence, evidence_on
from ..measures.patch import LEAST_SIDE, Patch, by_channel, kernels_of
from ..model import Array, Parameters, Patches, Psfs, stage
from ..model.channels import is_compressed
from ..model.ports import PARAMETRIC
from ..operators.kernels import extent

_SPRAWL = 1.5  # the cost of a blur as wide as the patch, which can hide how frames differ


class Pick(Parameters):
    head_start: NonNegativeFloat = Field(
        0, description="Added to the judge's merit of the first, unless the second is of a family."
    )


@stage("pick-psf", per_patch=True)
def pick_psf(
    patches: Patches,
    first: Psfs,
    second: Psfs,
    settings: Pick,
    third: Psfs | None = None,
    fourth: Psfs | None = None,
) -> Psfs:
    """Keep the PSFs that are expected to restore the patch best.

    For one frame the judge decides. Several frames decide by the edge energy that they share, and
    of two estimates that are about as good, the more compact wins.
    """
    ports = {"first": first, "second": second, "third": third, "fourth": fourth}
    rivals = {name: psf for name, psf in ports.items() if psf is not None}
    gathered: list[Evidence] = []
    winners: list[str] = []

    def best(patch: Patch, channel: int) -> Array:
        found = [kernels_of(psf, channel) for psf in rivals.values()]
        if patch.side < LEAST_SIDE:
            merits = [0.0]
        elif len(patch.value) > 1:
            merits = _shared_merits(patch, found)
        else:
            earlier = evidence_on(patch, is_compressed(patches), rivals.values())
            gathered.append(evidence := earlier.including(found, independent=True))
            merits = [evidence.verdict(kernel).merit for kernel in found]
            merits[0] += settings.head_start * (not second.attrs.get(PARAMETRIC))
        winners.append(list(rivals)[int(np.argmax(merits))])
        journal.choose("picked", winners[-1])
        return kernels_of(rivals[winners[-1]], channel)

    picked = by_channel(patches, best)
    parametric = all(rivals[name].attrs.get(PARAMETRIC) for name in winners)
    return picked.assign_attrs({EVIDENCE: gathered, PARAMETRIC: parametric})


def _shared_merits(patch: Patch, rivals: list[Array]) -> list[float]:
    part = patch.to_judge(max(kernels.shape[-1] for kernels in rivals))
    return [-edge_energy(part, k) - _SPRAWL * extent(k, lost=0.01) / part.side for k in rivals]
