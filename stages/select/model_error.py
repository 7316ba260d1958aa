"""How far the frames are from the blurred scene beyond their noise, since no PSF is exact."""

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..model import Array, Frames, Parameters, Patches, Psfs, stage
from ..model.channels import is_compressed
from ..model.patch import channels_of
from ..model.psf_estimate import PsfEstimate
from ..operators.canvas import lay_out
from ..operators.derivatives import edge_strength
from ..operators.kernels import is_point, resized
from ..scores.disagreement import excess_variance

_ALONE = 0.009  # one frame cannot show how wrong its PSF is
_SMALL, _MOST_SPREAD = 450, 1.4
_OF_A_FAMILY = 0.002  # so few parameters fit no noise
_TOGETHER = 0.0015
_CORRECTED = 0.004  # a corrected PSF is close, not exact
_SHARED = 2.2  # the error that the frames share is about twice the one in which they differ
_COARSE_NOISE = 3.35  # the prior would take such noise for texture
OUTLIER, WEAK = 2.5, 1.6
"""Times the frames' median error."""


class ModelError(Parameters):
    model_error: NonNegativeFloat | None = Field(
        None, description="Added to the noise, as a fraction of the picture's range."
    )


@stage("model-error")
def model_error(
    frames: Frames,
    patches: Patches,
    psf: PsfEstimate,
    settings: ModelError,
    grid: Patches | None = None,
    given: Psfs | None = None,
) -> Frames:
    """Add to the recording how badly the PSFs fit each frame, and how gently to apply them.

    The final pass then weights the frames, and holds back where the model is poor. A field is
    judged on the patches of `grid`. PSFs that are still as `given` count as exact.
    """
    used, errors = psf.psfs["frame"].values, frames.recording.model_error.copy()
    if given is None or settings.model_error is not None:
        errors[used] = estimated_error(patches.sel(frame=used), psf, grid, settings.model_error)
    else:
        size = max(psf.psfs.sizes["dy"], given.sizes["dy"])
        now, before = (resized(each.sel(frame=used).values, size) for each in (psf.psfs, given))
        corrected = used[(now != before).any((0, 2, 3, 4))]
        errors[corrected] = np.maximum(frames.recording.compression[corrected], _CORRECTED)
    shape = frames.recording.strength.shape
    return frames.recorded(
        model_error=errors,
        strength=np.full(shape, psf.strength),
        psf_origin=np.full(shape, psf.origin),
        psf_confidence=np.full(shape, psf.confidence),
    )


def estimated_error(
    patches: Patches, estimate: PsfEstimate, grid: Patches | None, fixed: float | None
) -> Array:
    """(frame): the model error of PSFs that were estimated, unless it is `fixed`."""
    psf, parametric = estimate.psfs, estimate.is_parametric
    noise, sharp = patches["noise"].values, is_point(psf.values)
    if fixed is not None:
        return np.full(len(noise), fixed)
    if len(noise) == 1:
        # A camera also turns, so one trail fits a large picture less well than a small one.
        spread = np.clip(np.sqrt(min(patches.attrs["picture_shape"]) / _SMALL), 1, _MOST_SPREAD)
        alone = (
            max(_OF_A_FAMILY, _ALONE * is_compressed(patches)) if parametric else _ALONE * spread
        )
        error = np.array([0 if sharp.all() else alone])
    else:
        error = _from_disagreement(patches, psf, grid if psf.sizes["patch"] > 1 else None)
    if not sharp.any() and _has_coarse_noise(patches):
        error = np.maximum(error, _COARSE_NOISE * noise)
    journal.choose("model_error", float(np.median(error)))
    return error


def _has_coarse_noise(patches: Patches) -> bool:
    """Whether the finest detail is weaker than white noise of the measured level would be."""
    part = channels_of(patches)[0].scoring_region(1)
    canvas = lay_out(part.value, part.known, 2)
    return edge_strength(canvas.observed, canvas.known) < 7 * float(np.mean(part.noise**2))


def _from_disagreement(patches: Patches, psf: Psfs, grid: Patches | None) -> Array:
    noise, sharp = patches["noise"].values, is_point(psf.values).all((0, 2))
    # In a field, most comes from change within a patch, which the final pass follows.
    excess = excess_variance(patches, psf) if grid is None else excess_variance(grid, psf) / 4
    best = channels_of(patches)[0].scoring_region(psf.sizes["dy"]).sharpness().argmax()
    if WEAK * np.median(excess) < excess[best] < OUTLIER**2 * np.median(excess):
        # The sharpest frame holds detail that the model of the others lacks: the fault is theirs.
        excess = np.where(np.arange(len(noise)) == best, excess.min(), WEAK**2 * excess[best])
    # A frame that is taken as sharp is the reference, and so is each that agrees with it.
    exact = sharp & ((excess < noise**2) | (np.arange(len(noise)) == sharp.argmax()))
    return np.where(exact, 0, np.sqrt(_SHARED**2 * excess + _TOGETHER**2))
