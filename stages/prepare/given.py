"""The PSFs that the user gave."""

from ..errors import InputError
from ..model import Inputs, Psfs, stage


@stage("given-psf", needs_psf=True)
def given_psf(inputs: Inputs) -> Psfs:
    """Pass on the PSFs given with `--psf`, normalised but otherwise as they are."""
    if inputs.psfs is None:
        raise InputError("this graph needs a known PSF. Give one with --psf.")
    return inputs.psfs
