"""The check that given PSFs belong to their frames."""

import numpy as np

from .. import journal
from ..blind.patch import channels_of, kernels_of
from ..kernels import extent, resized
from ..ports import Patches, Psfs, centres_of
from ..registry import stage
from .evidence import disagreement, witness

_MEASURED_ERROR = 0.01  # of the range: well measured PSFs leave real frames about half as far apart
_CLEARLY = 1.5  # times the noise
_BLURS_PER_SIDE = 3


@stage("check-psf")
def check_psf(patches: Patches, psf: Psfs) -> Psfs:
    """Pass on the PSFs, with a warning if the frames contradict each other under them.

    Which frame is at fault cannot be told reliably, so none is left out.
    """
    used = psf.sel(frame=patches["frame"].values)
    patch, size = channels_of(patches)[0], extent(used.values, lost=0.001)
    if used.sizes["frame"] == 1 or patch.side < _BLURS_PER_SIDE * size:
        return psf
    mixed = range(used.sizes["c"] if patches.attrs["colour"] else 1)
    kernels = np.mean([kernels_of(used, c, centres_of(patches)[0]) for c in mixed], axis=0)
    apart = disagreement(witness(patch, size), resized(kernels, size))
    if (apart > np.hypot(patch.noise, np.maximum(_CLEARLY * patch.noise, _MEASURED_ERROR))).any():
        journal.warn(
            "the frames contradict each other under the given PSFs, so the result may ring. "
            "Give each frame its own --psf, in the frames' order, or none to have them found."
        )
    return psf
