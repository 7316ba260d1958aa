"""Choosing among estimates of the blur, and deciding how far to trust the winner."""

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..model import Array, Estimate, Level, Parameters, Patches, Psfs, centres_of, stage
from ..model.channels import is_compressed
from ..model.patch import LEAST_SIDE, Patch, by_channel, channels_of, kernels_of, some_patches
from ..model.ports import PARAMETRIC, STRENGTH
from ..operators.kernels import centred, extent, normalised, points
from ..scores.disagreement import disagreement
from ..scores.edge_energy import above_the_noise, edge_energy
from ..scores.judge import EVIDENCE, SURE, Evidence, Verdict, evidence_on, judged
from ..steps.significant import Significant, significant

_WIDTH_COST = 1.5  # the cost of a blur as wide as the patch, which can hide how frames differ


class Pick(Parameters):
    head_start: NonNegativeFloat = Field(
        0, description="Added to the judge's merit of the first, unless the second is of a family."
    )


@stage("pick-psf", per_patch=True)
def pick_psf(
    patches: Patches,
    first: Psfs,
    second: Psfs,
    settings: Pick,
    third: Psfs | None = None,
    fourth: Psfs | None = None,
) -> Psfs:
    """Keep the PSFs that are expected to restore the patch best.

    For one frame the judge decides. Several frames decide by the edge energy that they share, and
    of two estimates that are about as good, the more compact wins.
    """
    ports = {"first": first, "second": second, "third": third, "fourth": fourth}
    rivals = {name: psf for name, psf in ports.items() if psf is not None}
    gathered: list[Evidence] = []
    winners: list[str] = []

    def best(patch: Patch, channel: int) -> Array:
        found = [kernels_of(psf, channel) for psf in rivals.values()]
        if patch.side < LEAST_SIDE:
            merits = [0.0]
        elif len(patch.value) > 1:
            merits = _shared_merits(patch, found)
        else:
            earlier = evidence_on(patch, is_compressed(patches), rivals.values())
            gathered.append(evidence := earlier.including(found, independent=True))
            merits = [evidence.verdict(kernel).merit for kernel in found]
            merits[0] += settings.head_start * (not second.attrs.get(PARAMETRIC))
        winners.append(list(rivals)[int(np.argmax(merits))])
        journal.choose("picked", winners[-1])
        return kernels_of(rivals[winners[-1]], channel)

    picked = by_channel(patches, best)
    parametric = all(rivals[name].attrs.get(PARAMETRIC) for name in winners)
    return picked.assign_attrs({EVIDENCE: gathered, PARAMETRIC: parametric})


def _shared_merits(patch: Patch, rivals: list[Array]) -> list[float]:
    part = patch.to_judge(max(kernels.shape[-1] for kernels in rivals))
    return [-edge_energy(part, k) - _WIDTH_COST * extent(k, lost=0.01) / part.side for k in rivals]


_MOST_JUDGED = 16


class PreferField(Parameters):
    min_gain: NonNegativeFloat = Field(
        0.02, description="How much better, as a log ratio, the field must fit; 0 always takes it."
    )


@stage("prefer-field")
def prefer_field(
    uniform: Psfs, settings: PreferField, field: Psfs | None = None, grid: Patches | None = None
) -> Psfs:
    """Take the field if there is one and it explains the patches better."""
    if (
        field is None
        or grid is None
        or (settings.min_gain and _gain(uniform, field, grid) < settings.min_gain)
    ):
        journal.choose("blur", "uniform")
        return uniform
    journal.choose("blur", "field")
    return field


def _gain(uniform: Psfs, field: Psfs, patches: Patches) -> float:
    uniform = uniform.sel(frame=field["frame"].values)
    centres, gains = centres_of(patches), []
    for index in some_patches(patches, _MOST_JUDGED):
        patch, local = channels_of(patches, index)[0], kernels_of(field, 0, centres[index])
        gains.append(edge_energy(patch, kernels_of(uniform, 0)) - edge_energy(patch, local))
    journal.trace("gain by patch", gains)
    return float(np.mean(gains))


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
