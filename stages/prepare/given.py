"""The PSFs that the user gave, and what the run that saved them measured."""

from .. import journal
from ..errors import InputError
from ..model import Frames, Inputs, stage
from ..model.psf_estimate import Origin, PsfEstimate


@stage("given-psf", needs_psf=True, volumes=True)
def given_psf(inputs: Inputs) -> PsfEstimate:
    """Pass on the PSFs given with `--psf`, normalised but otherwise as they are."""
    if inputs.psfs is None:
        raise InputError("this graph needs a known PSF. Give one with --psf.")
    return PsfEstimate.of(inputs.psfs, Origin.GIVEN)


@stage("saved-recording")
def saved_recording(inputs: Inputs) -> Frames | None:
    """Give the frames as the run that saved the PSFs described them, if these are its frames.

    Its alignment, response curve and model error belong to its PSFs, and give its picture again.
    """
    if inputs.saved is None:
        return None
    journal.notice("the PSFs were found on these frames, so their run is repeated.")
    return Frames.calibrated(inputs, inputs.saved)
