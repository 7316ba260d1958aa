"""The check that no estimate makes a picture worse."""

import numpy as np
from pydantic import Field

from .. import journal
from ..measures.disagreement import disagreement
from ..measures.energy import above_the_noise
from ..measures.judge import SURE, Verdict, judged
from ..measures.patch import LEAST_SIDE, Patch, by_channel, channels_of, kernels_of, some_patches
from ..model import Array, Estimate, Level, Parameters, Patches, Psfs, centres_of, stage
from ..model.channels import is_compressed
from ..model.ports import PARAMETRIC, STRENGTH
from ..operators.kernels import centred, extent, normalised, points
from ..steps.h.significant import Significant, significant

_CLEARLY_WORSE = 1.25
_SPRAWL = 3  # a PSF as wide as the patch must leave the safe alternative this much further behind
_LOOKS_SHARP, _LIKELY = 0.25, 0.6  # probabilities that the blur was missed
_GENTLEST = 0.5  # the share of the change that is made at the least confidence
_CERTAIN, _DOUBTFUL = Verdict(0, 1, 0), 0.5
_SOME_PATCHES = 0.8  # a quantile: most patches of a field are too plain to show their blur


class Vet(Parameters):
    min_confidence: float = Field(
        0.5, ge=0, le=1, description="Below it the picture is only denoised; 0 trusts any estimate."
    )


@stage("vet-psf")
def vet_psf(patches: Patches, psf: Psfs, settings: Vet, grid: Patches | None = None) -> Psfs:
    """Keep the PSFs, apply them gently or drop them, by the judge's confidence in them.

    The safe alternative takes the sharpest frame as it is, and the others as blurred copies of it.
    A field is tried on the patches of `grid`, and kept if a fifth of them speak for it.
    """
    field = psf.sizes["patch"] > 1
    if not settings.min_confidence or (field and grid is None):
        journal.choose("fallback", False)
        return psf
    patches = patches.sel(frame=psf["frame"].values)
    if field and grid is not None:
        return _vetted_field(patches, psf, grid, settings.min_confidence)
    return _vetted_uniform(patches, psf, settings.min_confidence)


def _vetted_uniform(patches: Patches, psf: Psfs, least: float) -> Psfs:
    # Frames that are alike prove no blur, and mixing them back in would need each one's blur.
    least = least if psf.sizes["frame"] == 1 else max(least, SURE)
    strengths: list[float] = []

    def vetted(patch: Patch, channel: int) -> Array:
        kernels = kernels_of(psf, channel)
        strengths.append(1)
        if patch.side < LEAST_SIDE:
            journal.warn("the picture is too small to tell its blur, so it is only denoised.")
            return kernels
        sprawl = extent(kernels, lost=0.01) / patch.to_judge(kernels.shape[-1]).side
        margin = _CLEARLY_WORSE + _SPRAWL * sprawl
        verdict, proven = _verdict(patch, kernels, is_compressed(patches), margin, psf)
        where = f" in channel {channel + 1}" if psf.sizes["c"] > 1 else ""
        if proven:
            _tell_of_proven(verdict, where)
            return kernels
        _tell(verdict, verdict.confidence >= least, len(kernels), where)
        if verdict.confidence < least:
            return _safe_kernels(patch, kernels.shape[-1])
        if verdict.confidence < SURE:
            strengths[-1] = float(np.interp(verdict.confidence, (least, SURE), (_GENTLEST, 1)))
            journal.choose("strength" + where, round(strengths[-1], 2))
        return kernels

    kept = by_channel(patches, vetted)
    return kept.assign_attrs({STRENGTH: strengths, PARAMETRIC: psf.attrs.get(PARAMETRIC, False)})


def _vetted_field(patches: Patches, field: Psfs, grid: Patches, least: float) -> Psfs:
    centres, compressed = centres_of(grid), is_compressed(grid)
    verdicts = [
        _verdict(
            channels_of(grid, index)[0],
            kernels_of(field, 0, centres[index]),
            compressed,
            _CLEARLY_WORSE,
            field,
        )[0]
        for index in some_patches(grid, 10)
    ]
    _, confidence, missed = np.transpose(verdicts)
    verdict = Verdict(
        0, np.quantile(confidence, _SOME_PATCHES), np.quantile(missed, 1 - _SOME_PATCHES)
    )
    _tell(verdict, verdict.confidence >= least, field.sizes["frame"], "")
    if verdict.confidence >= least:
        return field
    return by_channel(patches, lambda patch, _: _safe_kernels(patch, field.sizes["dy"]))


def _verdict(
    patch: Patch, kernels: Array, compressed: bool, margin: float, psf: Psfs
) -> tuple[Verdict, bool]:
    """That on the sharpest frame, and whether it is plainly too blurred to explain the others.

    That proves a blur. It proves these kernels too if they explain the frames to within the noise.
    """
    proven = False
    if len(kernels) > 1:
        part, scaled = above_the_noise(patch, kernels)
        left = disagreement(part, scaled).mean()
        proven = disagreement(part, _safe_kernels(part, scaled.shape[-1])).mean() > margin * left
        if proven and (psf.sizes["patch"] > 1 or left < _CLEARLY_WORSE * part.noise.mean()):
            return _CERTAIN, True
        best = [int(patch.to_judge(kernels.shape[-1]).sharpness().argmax())]
        patch, kernels = patch.of_frames(best), kernels[best]
    return judged(patch, [kernels], compressed, [psf])[0], proven


def _safe_kernels(patch: Patch, size: int) -> Array:
    """What turns the sharpest frame into each of the others."""
    patch, same = patch.to_judge(size), points((len(patch.value), 1), 1)
    if len(same) == 1 or (disagreement(patch, same) < _CLEARLY_WORSE * patch.noise).all():
        return same
    reference, size = patch.sharpness().argmax(), min(size + 8, patch.side // 2 | 1)
    fitted = points((len(same), 1), size)
    settings = Significant(
        threshold=3, curvature=0, smoothness=0, ridge=0, balance=0, iterations=60
    )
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


def _tell_of_proven(verdict: Verdict, where: str) -> None:
    journal.choose("fallback" + where, False)
    journal.choose("confidence" + where, round(float(verdict.confidence), 3))
    if verdict.confidence < _DOUBTFUL:
        journal.warn(
            f"the frames are blurred{where}, but no estimate explains them well, "
            "so compare the result with the input. More frames or --psf-size can help."
        )
