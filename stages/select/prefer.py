"""Choosing between one PSF and a field of them."""

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..measures.energy import edge_energy
from ..measures.patch import channels_of, kernels_of, some_patches
from ..model import Parameters, Patches, Psfs, centres_of, stage

_MOST_JUDGED = 16


class PreferField(Parameters):
    min_gain: NonNegativeFloat = Field(
        0.02, description="How much better, as a log ratio, the field must fit; 0 always takes it."
    )


@stage("prefer-field")
def prefer_field(
    uniform: Psfs, settings: PreferField, field: Psfs | None = None, grid: Patches | None = None
) -> Psfs:
    """Take the field if there is one and it explains the patches better."""
    if (
        field is None
        or grid is None
        or (settings.min_gain and _gain(uniform, field, grid) < settings.min_gain)
    ):
        journal.choose("blur", "uniform")
        return uniform
    journal.choose("blur", "field")
    return field


def _gain(uniform: Psfs, field: Psfs, patches: Patches) -> float:
    uniform = uniform.sel(frame=field["frame"].values)
    centres, gains = centres_of(patches), []
    for index in some_patches(patches, _MOST_JUDGED):
        patch, local = channels_of(patches, index)[0], kernels_of(field, 0, centres[index])
        gains.append(edge_energy(patch, kernels_of(uniform, 0)) - edge_energy(patch, local))
    journal.trace("gain by patch", gains)
    return float(np.mean(gains))
