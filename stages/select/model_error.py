"""How far the frames are from the blurred scene beyond their noise, since no PSF is exact."""

from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..model import Array, Frames, Parameters, Patches, Psfs, centres_of, stage
from ..model.patch import Patch, channels_of, kernels_of
from ..model.psf_estimate import PsfEstimate
from ..model.recording import Recording
from ..model.sampling import SINGLE_FRAME_ERROR, with_noise_for_estimates
from ..noise.floor import noise_floors
from ..operators.kernels import is_point, resized
from ..scores.disagreement import excess_variance

# Errors are standard deviations, as shares of the picture's range.
_SMALL_SIDE, _MAX_GROWTH = 450, 1.4  # one frame's error grows in larger pictures, up to a factor
_PARAMETRIC_ERROR = 0.002  # so few parameters fit no noise
_MULTI_FRAME_ERROR = 0.0015  # the least, however well the frames agree
_CORRECTED_ERROR = 0.004  # a corrected PSF is close, not exact
_SHARED = 2.2  # the error that the frames share is about twice the one in which they differ
_FLOOR_MARGIN = 1.3  # a noise floor may be this many times too high or too low by chance
_WHITE_MARGIN = 2  # both floors must be this many times a white noise to overrule it
OUTLIER, WEAK = 2.5, 1.6
"""A frame is an outlier, or weak, if its error is this many times the frames' median."""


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
    judged on the patches of `grid`. PSFs that are still as `given` count as exact, unless the
    frequencies that they remove hold more than the noise.
    """
    used = psf.psfs["frame"].values
    recording = (with_noise_for_estimates(frames) if given is None else frames).recording
    patches, errors = patches.sel(frame=used), recording.model_error.copy()
    limit, unexplained = _noise_under_psfs(patches, psf.psfs, recording)
    plateau = frames.recording.with_noise_below(limit).noise[used].mean(1)
    recording = recording.with_noise_below(limit)
    patches = patches.assign(noise=("frame", recording.noise[used].mean(1)))
    unexplained = np.maximum(unexplained, recording.edge_error[used])
    if given is None or settings.model_error is not None:
        errors[used] = estimated_error(patches, psf, grid, settings.model_error, unexplained)
        if settings.model_error is None:  # the error must cover the noise that the searches ignored
            ignored = np.sqrt(np.maximum(plateau**2 - patches["noise"].values ** 2, 0))
            # Frames that agree well show that such a plateau was the scene's texture.
            most = _FLOOR_MARGIN * errors[used] if len(used) > 1 else np.inf
            errors[used] = np.clip(ignored, errors[used], most)
    else:
        size = max(psf.psfs.sizes["dy"], given.sizes["dy"])
        now, before = (resized(each.sel(frame=used).values, size) for each in (psf.psfs, given))
        corrected = (now != before).any((0, 2, 3, 4))
        errors[used] = np.maximum(unexplained, _CORRECTED_ERROR * corrected)
    shape = recording.strength.shape
    return replace(frames, recording=recording).recorded(
        model_error=errors,
        strength=np.full(shape, psf.strength),
        psf_origin=np.full(shape, psf.origin),
        psf_confidence=np.full(shape, psf.confidence),
    )


def _noise_under_psfs(patches: Patches, psf: Psfs, recording: Recording) -> tuple[Array, Array]:
    """Test the noise of the flat areas against that at the frequencies which the PSFs remove.

    Gives the most noise (frame, c) that those allow, and for each frame of the patches the error
    that its noise does not explain.
    """
    limit, used = np.full(recording.sigma.shape, np.inf), patches["frame"].values
    parts, colour = channels_of(patches), patches.attrs["colour"]
    excess = np.zeros((len(used), len(parts)))
    for c, whole in enumerate(parts):
        kernels, channels = kernels_of(psf, c, centres_of(patches)[0]), slice(None) if colour else c
        part = whole.scoring_region(kernels.shape[-1])
        for k, frame in enumerate(used):
            if is_point(kernels[k, 0]):  # with no blur to remove, losing detail is the only risk
                limit[frame, channels] = 0
            elif (floors := noise_floors(part.of_frames([k]), kernels[k, 0])) is not None:
                floors *= 3**0.5 if colour else 1  # the patch is the mean of three channels
                limit[frame, channels] = _FLOOR_MARGIN * floors.max()
                excess[k, c] = _excess(floors, part.of_frames([k]), recording, frame, c)
    return limit, np.sqrt(excess.mean(1))


def _excess(floors: Array, part: Patch, recording: Recording, frame: int, c: int) -> float:
    """The variance in `floors` that one channel's noise does not explain."""
    if recording.counts[frame, c]:
        return 0
    dark, gain = (line[c] for line in recording.noise_line(frame))
    variance = max(dark + gain * part.value[0, 0][part.known[0]].mean(), part.noise[0] ** 2)
    if recording.edge_error[frame] or recording.spectrum[frame, c, -1] < 1:
        return float(max(floors[0] ** 2 - _FLOOR_MARGIN**2 * variance, 0))
    # Flat areas measure white noise directly, whereas text or a pattern can mislead the fit.
    return float(max(floors.min() ** 2 - _WHITE_MARGIN**2 * variance, 0))


def estimated_error(
    patches: Patches,
    estimate: PsfEstimate,
    grid: Patches | None,
    fixed: float | None,
    unexplained: Array | float = 0,
) -> Array:
    """(frame): the model error of PSFs that were estimated, unless it is `fixed`."""
    psf, count = estimate.psfs, patches.sizes["frame"]
    if fixed is not None:
        return np.full(count, fixed)
    if count > 1:
        error = _from_disagreement(patches, psf, grid if estimate.is_field else None)
    elif is_point(psf.values).all():
        error = np.zeros(1)
    elif estimate.is_parametric:
        error = np.full(1, np.clip(unexplained, _PARAMETRIC_ERROR, SINGLE_FRAME_ERROR))
    else:  # A camera also turns, so one trail fits a large picture less well than a small one.
        growth = np.sqrt(min(patches.attrs["picture_shape"]) / _SMALL_SIDE)
        error = np.full(1, SINGLE_FRAME_ERROR * np.clip(growth, 1, _MAX_GROWTH))
    journal.choose("model_error", float(np.median(error)))
    return error


def _from_disagreement(patches: Patches, psf: Psfs, grid: Patches | None) -> Array:
    """(frame): the error, from how much the frames contradict each other under their PSFs."""
    noise, sharp = patches["noise"].values, is_point(psf.values).all((0, 2))
    # In a field, most comes from change within a patch, which the final pass follows.
    excess = excess_variance(patches, psf) if grid is None else excess_variance(grid, psf) / 4
    best = channels_of(patches)[0].scoring_region(psf.sizes["dy"]).sharpness().argmax()
    if WEAK * np.median(excess) < excess[best] < OUTLIER**2 * np.median(excess):
        # The sharpest frame holds detail that the model of the others lacks: the fault is theirs.
        excess = np.where(np.arange(len(noise)) == best, excess.min(), WEAK**2 * excess[best])
    # A frame that is taken as sharp is the reference, and so is each that agrees with it.
    exact = sharp & ((excess < noise**2) | (np.arange(len(noise)) == sharp.argmax()))
    return np.where(exact, 0, np.sqrt(_SHARED**2 * excess + _MULTI_FRAME_ERROR**2))
