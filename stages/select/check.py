"""Whether given PSFs belong to their frames."""

import numpy as np

from .. import journal
from ..measures.disagreement import excess_variance
from ..model import Patches, Psfs, stage
from ..operators.kernels import extent

_MEASURED_ERROR = 0.01  # of the range: well measured PSFs leave real frames about half as far apart
_CLEARLY = 1.5  # times the noise
_BLURS_PER_SIDE = 3


@stage("check-psf")
def check_psf(patches: Patches, psf: Psfs) -> Psfs:
    """Warn if the frames contradict each other under their PSFs.

    Which frame is at fault cannot be told reliably, so none is left out.
    """
    psf = psf.sel(frame=patches["frame"].values)
    roomy = min(patches["value"].shape[-2:]) >= _BLURS_PER_SIDE * extent(psf.values, lost=0.001)
    allowed = np.maximum(_CLEARLY * patches["noise"].values, _MEASURED_ERROR)
    if psf.sizes["frame"] > 1 and roomy and (excess_variance(patches, psf) > allowed**2).any():
        journal.warn(
            "the frames contradict each other under the given PSFs, so the result may ring. "
            "Give each frame its own --psf, in the frames' order, or none to have them found."
        )
    return psf
