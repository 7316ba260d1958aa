"""The check that no estimate makes a picture worse."""

import numpy as np
from pydantic import Field
from scipy import ndimage

from .. import journal
from ..measures.disagreement import disagreement
from ..measures.energy import above_the_noise
from ..measures.judge import SURE, Verdict, judged
from ..measures.patch import LEAST_SIDE, Patch, by_channel, channels_of, kernels_of, some_patches
from ..model import Array, Estimate, Level, Parameters, Patches, Psfs, centres_of, stage
from ..model.channels import is_compressed
from ..operators.kernels import centred, extent, normalised, points
from ..steps.h.significant import Significant, significant

_CLEARLY_WORSE = 1.25
_SPRAWL = 3  # a PSF as wide as the patch must leave the safe alternative this much further behind
_LOOKS_SHARP, _LIKELY = 0.4, 0.6  # probabilities that the blur was missed
_GENTLEST = 0.5  # the share of the PSF that is removed at the least confidence
_SOME_PATCHES = 0.8  # a quantile: most patches of a field are too plain to show their blur


class Vet(Parameters):
    min_confidence: float = Field(
        0.4, ge=0, le=1, description="Below it the picture is only denoised; 0 trusts any estimate."
    )


@stage("vet-psf")
def vet_psf(patches: Patches, psf: Psfs, settings: Vet, grid: Patches | None = None) -> Psfs:
    """Keep, weaken or drop the PSFs, by the judge's confidence that they do good.

    The safe alternative takes the sharpest frame as it is, and the others as blurred copies of it.
    A field is tried on the patches of `grid`, and kept if a fifth of them speak for it.
    """
    field, compressed = psf.sizes["patch"] > 1, is_compressed(patches)
    if not settings.min_confidence or (field and grid is None):
        journal.choose("fallback", False)
        return psf
    of_field = _field_verdict(psf, grid) if field and grid is not None else None
    if of_field and of_field.confidence >= settings.min_confidence:
        _tell(of_field, True, psf.sizes["frame"], "")
        return psf

    def vetted(patch: Patch, channel: int) -> Array:
        kernels = kernels_of(psf, channel, centres_of(patches)[0])
        if patch.side < LEAST_SIDE:
            journal.warn("the picture is too small to tell its blur, so it is only denoised.")
            return kernels
        part = patch.to_judge(kernels.shape[-1])
        margin = _CLEARLY_WORSE + _SPRAWL * extent(kernels, lost=0.01) / part.side
        verdict = of_field or _verdict(patch, kernels, compressed, margin)
        # Several frames cannot be weakened apart, so they are taken whole or not at all.
        least = settings.min_confidence if len(kernels) == 1 else max(settings.min_confidence, SURE)
        trusted = verdict.confidence >= least
        where = f" in channel {channel + 1}" if psf.sizes["c"] > 1 else ""
        _tell(verdict, trusted, len(kernels), where)
        if not trusted:
            return _safe_kernels(part, kernels.shape[-1])
        if verdict.confidence >= SURE:
            return kernels
        return _weakened(kernels, np.interp(verdict.confidence, (least, SURE), (_GENTLEST, 1)))

    return by_channel(patches.sel(frame=psf["frame"].values), vetted)


def _verdict(patch: Patch, kernels: Array, compressed: bool, margin: float) -> Verdict:
    """That on the sharpest frame, unless it is plainly too blurred to explain the others."""
    if len(kernels) > 1:
        part, scaled = above_the_noise(patch, kernels)
        safe = _safe_kernels(part, scaled.shape[-1])
        if disagreement(part, safe).mean() > margin * disagreement(part, scaled).mean():
            return Verdict(0, 1, 0)
    best = [int(patch.to_judge(kernels.shape[-1]).sharpness().argmax())]
    return judged(patch.of_frames(best), [kernels[best]], compressed)[0]


def _field_verdict(field: Psfs, grid: Patches) -> Verdict:
    centres = centres_of(grid)
    verdicts = [
        _verdict(
            channels_of(grid, index)[0],
            kernels_of(field, 0, centres[index]),
            is_compressed(grid),
            _CLEARLY_WORSE,
        )
        for index in some_patches(grid, 10)
    ]
    _, confidence, missed = np.transpose(verdicts)
    return Verdict(
        0, np.quantile(confidence, _SOME_PATCHES), np.quantile(missed, 1 - _SOME_PATCHES)
    )


def _weakened(kernels: Array, share: float) -> Array:
    """The rest of the light goes into one point, which fills the zeros that would ring."""
    smooth = ndimage.gaussian_filter(
        kernels, extent(kernels, lost=0.1) / 5, mode="constant", axes=(2, 3)
    )
    weakened = kernels * np.float32(share)
    weakened.flat[smooth.argmax()] += 1 - share
    return weakened


def _safe_kernels(patch: Patch, size: int) -> Array:
    """What turns the sharpest frame into each of the others."""
    same = points((len(patch.value), 1), 1)
    if len(same) == 1 or (disagreement(patch, same) < _CLEARLY_WORSE * patch.noise).all():
        return same
    reference, size = patch.sharpness().argmax(), min(size + 8, patch.side // 2 | 1)
    fitted = points((len(same), 1), size)
    settings = Significant(threshold=3, curvature=0, smoothness=0, ridge=0, iterations=60)
    for iteration in range(3):
        canvas = patch.completed(fitted)
        estimate = Estimate(canvas.observed[reference], fitted)
        fitted = normalised(
            significant(Level(canvas, patch.noise, 1, iteration), estimate, settings)
        )
        fitted[reference] = points((1,), size)
    # Noise in the reference frame smears a mere shift a little.
    peaks = fitted.max((-2, -1), keepdims=True)
    return centred(np.where(peaks > 0.6, fitted == peaks, fitted).astype(np.float32))


def _tell(verdict: Verdict, trusted: bool, frames: int, where: str) -> None:
    journal.choose("fallback" + where, not trusted)
    journal.choose("confidence" + where, round(float(verdict.confidence), 3))
    subject = "the picture" if frames == 1 else "the sharpest frame"
    advice = "More frames or --psf-size can help."
    if not trusted and verdict.missed < _LOOKS_SHARP:
        journal.notice(
            f"no clear blur was found{where}, so {subject} is only denoised. "
            "If it is blurred, more frames can help."
        )
    elif not trusted:
        journal.warn(
            f"no estimate of the blur{where} could be trusted, so {subject} is only denoised. "
            + advice
        )
    elif verdict.confidence < SURE:
        journal.warn(
            f"the estimate of the blur{where} is unsure, at a confidence of "
            f"{verdict.confidence:.0%}, so compare the result with the input. {advice}"
        )
    elif verdict.missed >= _LIKELY:
        journal.warn(f"only part of the blur{where} seems to have been found. {advice}")
