"""The PSFs that the user gave."""

from ..errors import InputError
from ..inputs import Inputs
from ..ports import Psfs
from ..registry import stage


@stage("given-psf", needs_psf=True)
def given_psf(inputs: Inputs) -> Psfs:
    """Pass on the PSFs given with `--psf`, normalised but otherwise as they are."""
    if inputs.psfs is None:
        raise InputError("this graph needs a known PSF. Give one with --psf.")
    return inputs.psfs
