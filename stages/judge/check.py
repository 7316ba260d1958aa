"""How far given PSFs can be trusted on their frames."""

import numpy as np

from .. import journal
from ..blind.patch import channels_of, kernels_of
from ..inputs import Inputs
from ..kernels import extent, is_point, resized
from ..ports import Patches, Psfs, centres_of
from ..registry import stage
from .evidence import disagreement, witness

_MEASURED_ERROR = 0.01  # of the range: well measured PSFs leave real frames about half as far apart
_CLEARLY = 1.5  # times the noise
_BLURS_PER_SIDE = 3
_COMPRESSION = 0.009  # its error is largest at the edges, where noise is not measured


@stage("check-psf")
def check_psf(patches: Patches, psf: Psfs, inputs: Inputs) -> Psfs:
    """Warn if the frames contradict each other under their PSFs, and allow for compression.

    Which frame is at fault cannot be told reliably, so none is left out.
    """
    psf = psf.sel(frame=patches["frame"].values)
    if _contradict(patches, psf):
        journal.warn(
            "the frames contradict each other under the given PSFs, so the result may ring. "
            "Give each frame its own --psf, in the frames' order, or none to have them found."
        )
    if not inputs.tone_curve or is_point(psf.values).all():
        return psf
    return psf.assign_coords(noise=("frame", np.hypot(patches["noise"].values, _COMPRESSION)))


def _contradict(patches: Patches, psf: Psfs) -> bool:
    patch, size = channels_of(patches)[0], extent(psf.values, lost=0.001)
    if psf.sizes["frame"] == 1 or patch.side < _BLURS_PER_SIDE * size:
        return False
    mixed = range(psf.sizes["c"] if patches.attrs["colour"] else 1)
    kernels = np.mean([kernels_of(psf, c, centres_of(patches)[0]) for c in mixed], axis=0)
    allowed = np.hypot(patch.noise, np.maximum(_CLEARLY * patch.noise, _MEASURED_ERROR))
    return bool((disagreement(witness(patch, size), resized(kernels, size)) > allowed).any())
