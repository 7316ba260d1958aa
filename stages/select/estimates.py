"""Every choice among estimates of the blur, and how far the chosen one is trusted.

Rival searches, a field against one PSF, a focus field and a polished PSF are all decided here, and
so are the frames to use. One frame is assessed by the judge; several by their edge energy, and by
how well they agree.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..model import Array, Estimate, Frames, Level, Parameters, Patches, Psfs, centres_of, stage
from ..model.patch import (
    MIN_SIDE,
    Patch,
    by_channel,
    channels_of,
    kernels_of,
    label_channels,
    some_patches,
)
from ..model.psf_estimate import Evidence, Origin, PsfEstimate
from ..operators.kernels import centred, extent, normalised, points
from ..scores.cutoff import diffraction_limit
from ..scores.disagreement import disagreement
from ..scores.edge_energy import above_the_noise, edge_energy
from ..scores.judge import SURE, Verdict, evidence_on, judge, measured, verdicts
from ..steps.significant import Significant, significant
from .model_error import OUTLIER, WEAK

LIKELY = 0.5
"""The confidence at which an estimate is as likely to help as not."""
PARAMETRIC_MERIT = 0.75
"""Added to a parametric PSF's merit, since the judge hardly sees the wings that it gets right."""
# Wide kernels can hide how frames differ. Both penalties are per kernel width over patch side.
_WIDTH_ENERGY, _WIDTH_MARGIN = 1.5, 3
_CLEARLY_WORSE = 1.25  # a ratio of two disagreements
_UNSURE = 0.67  # below odds of two to one, the user is warned
_LOOKS_SHARP, _PARTLY_FOUND = 0.25, 0.6  # limits of `Verdict.missed`
_MIN_STRENGTH = 0.5
_FIELD_QUANTILE = 0.8  # most patches of a field are too plain to show their blur
_SLIGHT_GAIN = 0.03  # in edge energy
_WITHIN_NOISE = 1.2  # frames whose disagreement is under this times the noise follow the model
_ADVICE = "More frames or --psf-size can help."


class Pick(Parameters):
    head_start: NonNegativeFloat = Field(
        0, description="Added to the judge's merit of the first estimate, and of parametric ones."
    )


@stage("pick-psf", per_patch=True)
def pick_psf(
    patches: Patches,
    first: PsfEstimate,
    second: PsfEstimate,
    settings: Pick,
    third: PsfEstimate | None = None,
    fourth: PsfEstimate | None = None,
) -> PsfEstimate:
    """Keep the PSFs that are expected to restore the patch best.

    For one frame the judge decides. Several frames decide by their joint edge energy, and of two
    estimates that are about as good, the more compact wins.
    """
    ports = {"first": first, "second": second, "third": third, "fourth": fourth}
    rivals = {name: rival for name, rival in ports.items() if rival is not None}
    parametric = np.array([rival.is_parametric for rival in rivals.values()])
    favoured = parametric | [name == "first" for name in rivals]
    bonus = settings.head_start * favoured + PARAMETRIC_MERIT * parametric
    evidence: list[Evidence] = []
    picked, origins = [], []
    for channel, patch in enumerate(channels_of(patches)):
        kernels = [kernels_of(rival.psfs, channel) for rival in rivals.values()]
        if patch.side < MIN_SIDE:
            best = 0
        elif len(patch.value) > 1:
            best = _lowest_energy(patch, kernels)
        else:
            earlier = evidence_on(patch, rivals.values())
            evidence.append(measured(earlier, kernels, independent=True))
            merits = [verdict.merit for verdict in verdicts(evidence[-1], kernels)]
            best = int(np.argmax(merits + bonus))
        name, winner = list(rivals.items())[best]
        journal.choose("picked", name)
        picked.append(kernels[best])
        origins.append(winner.origin[min(channel, len(winner.origin) - 1)])
    estimate = PsfEstimate.of(label_channels(patches, picked), origins)
    return replace(estimate, evidence=tuple(evidence))


def _lowest_energy(patch: Patch, rivals: list[Array]) -> int:
    part = patch.scoring_region(max(kernels.shape[-1] for kernels in rivals))
    costs = [edge_energy(part, k) + _WIDTH_ENERGY * extent(k, 0.01) / part.side for k in rivals]
    return int(np.argmin(costs))


class PreferField(Parameters):
    min_gain: NonNegativeFloat = Field(
        0.02, description="How much better, as a log ratio, the field must fit; 0 always takes it."
    )


@stage("prefer-field")
def prefer_field(
    uniform: PsfEstimate,
    settings: PreferField,
    field: PsfEstimate | None = None,
    grid: Patches | None = None,
) -> PsfEstimate:
    """Take the field if there is one and it explains the patches better."""
    if (
        field is None
        or grid is None
        or (settings.min_gain and _field_gain(uniform.psfs, field.psfs, grid) < settings.min_gain)
    ):
        journal.choose("blur", "uniform")
        return uniform
    journal.choose("blur", "field")
    return field


def _field_gain(uniform: Psfs, field: Psfs, grid: Patches) -> float:
    """How much lower the edge energy is under the field, on average over some patches."""
    uniform = uniform.sel(frame=field["frame"].values)
    centres, gains = centres_of(grid), []
    for index in some_patches(grid, 16):
        patch, local = channels_of(grid, index)[0], kernels_of(field, 0, centres[index])
        gains.append(edge_energy(patch, kernels_of(uniform, 0)) - edge_energy(patch, local))
    journal.trace("gain by patch", gains)
    return float(np.mean(gains))


def focus_confidence(frames: Sequence[Patch], kernels: Sequence[Array], uniform: Array) -> float:
    """The confidence in a focus field, from its kernels (1, 1, dy, dx) on some blurred patches.

    It is the judge's lower quartile, or 0 if the `uniform` kernel has more merit on most patches.
    """
    pairs = [judge(frame, [own, uniform]) for frame, own in zip(frames, kernels, strict=True)]
    if not pairs or np.median([own.merit - other.merit for own, other in pairs]) <= 0:
        return 0
    return float(np.quantile([own.confidence for own, _ in pairs], 0.25))


def prefers_polished(patch: Patch, rough: Array, polished: Array) -> bool:
    """Whether polished kernels should replace the rough ones.

    Polishing also fits whatever the model lacks, so the edge energy must fall. Several frames need
    a clear fall, unless they agree to within the noise, which shows that the model is exact.
    """
    needed = 0.0
    if len(rough) > 1:
        exact = (disagreement(patch, polished) < _WITHIN_NOISE * patch.noise).all()
        needed = -_SLIGHT_GAIN if exact else _SLIGHT_GAIN
    better = edge_energy(patch, rough) - edge_energy(patch, polished) > needed
    journal.choose("polished", better)
    return better


class Vet(Parameters):
    min_confidence: float = Field(
        LIKELY,
        ge=0,
        le=1,
        description="Below it no PSF is applied; 0 trusts any estimate.",
    )


@stage("vet-psf")
def vet_psf(
    patches: Patches, psf: PsfEstimate, settings: Vet, grid: Patches | None = None
) -> PsfEstimate:
    """Keep the PSFs, apply them gently or drop them, by the judge's confidence in them.

    The fallback takes the sharpest frame as unblurred, and the others as blurred copies of it.
    Unless the judge is sure, one frame of fluorescence gets the diffraction limit that it shows.
    A field is tried on the patches of `grid`, and kept if a fifth of them speak for it.
    """
    if not settings.min_confidence or (psf.is_field and grid is None):
        journal.choose("fallback", False)
        return psf
    patches = patches.sel(frame=psf.psfs["frame"].values)
    if psf.is_field and grid is not None:
        return _vetted_field(patches, psf, grid, settings.min_confidence)
    channels = channels_of(patches)
    fluorescence = np.broadcast_to(patches.get("fluorescence", False), patches.sizes["c"])
    kernels, origin, confidence, strength = zip(
        *(
            _vetted_channel(patch, c, psf, settings.min_confidence, fluorescence[c])
            for c, patch in enumerate(channels)
        ),
        strict=True,
    )
    vetted = label_channels(patches, kernels)
    return PsfEstimate(
        vetted, np.array(origin), np.array(confidence), np.array(strength), psf.evidence
    )


def _vetted_channel(
    patch: Patch, channel: int, psf: PsfEstimate, required: float, fluorescence: bool
) -> tuple[Array, int, float, float]:
    """One channel's kernels or their fallback, with their origin, confidence and strength."""
    kernels, origin = kernels_of(psf.psfs, channel), psf.origin[min(channel, len(psf.origin) - 1)]
    if patch.side < MIN_SIDE:
        journal.warn("the picture is too small to tell its blur, so no PSF is applied.")
        return kernels, origin, 0, 1
    where, size = f" in channel {channel + 1}" * (psf.psfs.sizes["c"] > 1), kernels.shape[-1]
    width = extent(kernels, lost=0.01) / patch.scoring_region(size).side
    left = _residual_if_blurred(patch, kernels, _CLEARLY_WORSE + _WIDTH_MARGIN * width)
    exact = left is not None and left < _CLEARLY_WORSE
    verdict = Verdict(0, 1, 0) if exact else _judge_sharpest(patch, kernels, psf)
    # Blending with the input is undefined for several frames, so they are restored in full or not.
    required = required if len(kernels) == 1 else max(required, SURE)
    trusted = left is not None or verdict.confidence >= required
    if fluorescence and len(kernels) == 1 and verdict.confidence < max(required, SURE):
        airy = diffraction_limit(patch)
        if airy is not None:
            journal.choose("fallback" + where, "diffraction limit")
            journal.warn(
                f"the picture is taken for fluorescence{where}, and its softness for the blur of "
                "a lens in focus. If the specimen itself is this smooth, the result is too sharp: "
                "lower --strength. With --optics or --psf, the PSF need not be guessed."
            )
            return airy[None, None], Origin.DIFFRACTION, verdict.confidence, 1
    _report(verdict, trusted, len(kernels), where, surely_blurred=left is not None)
    if not trusted:
        return _fallback_kernels(patch, size), origin, verdict.confidence, 1
    if left is not None or verdict.confidence >= SURE:
        return kernels, origin, verdict.confidence, 1
    strength = float(np.interp(verdict.confidence, (required, SURE), (_MIN_STRENGTH, 1)))
    journal.choose("strength" + where, round(strength, 2))
    return kernels, origin, verdict.confidence, strength


def _vetted_field(
    patches: Patches, field: PsfEstimate, grid: Patches, required: float
) -> PsfEstimate:
    centres, local = centres_of(grid), []
    for index in some_patches(grid, 10):
        patch, kernels = channels_of(grid, index)[0], kernels_of(field.psfs, 0, centres[index])
        proven = _residual_if_blurred(patch, kernels, _CLEARLY_WORSE) is not None
        local.append(Verdict(0, 1, 0) if proven else _judge_sharpest(patch, kernels, field))
    _, confidences, missed = np.transpose(local)
    confidence = float(np.quantile(confidences, _FIELD_QUANTILE))
    verdict = Verdict(0, confidence, np.quantile(missed, 1 - _FIELD_QUANTILE))
    _report(verdict, confidence >= required, field.psfs.sizes["frame"])
    if confidence < required:
        size = field.psfs.sizes["dy"]
        field = field.with_psfs(by_channel(patches, lambda p, _: _fallback_kernels(p, size)))
    return replace(field, confidence=np.full_like(field.confidence, confidence))


def _residual_if_blurred(patch: Patch, kernels: Array, margin: float) -> float | None:
    """The frames' disagreement under `kernels`, over the noise, if they prove a blur; else None.

    They prove one if the fallback, which takes one frame as sharp, leaves `margin` times as much.
    """
    if len(kernels) == 1:
        return None
    part, scaled = above_the_noise(patch, kernels)
    left = disagreement(part, scaled).mean()
    fallback = disagreement(part, _fallback_kernels(part, scaled.shape[-1])).mean()
    return float(left / part.noise.mean()) if fallback > margin * left else None


def _judge_sharpest(patch: Patch, kernels: Array, psf: PsfEstimate) -> Verdict:
    if len(kernels) > 1:
        best = [int(patch.scoring_region(kernels.shape[-1]).sharpness().argmax())]
        patch, kernels = patch.of_frames(best), kernels[best]
    return judge(patch, [kernels], [psf])[0]


def _fallback_kernels(patch: Patch, size: int) -> Array:
    """A point for the sharpest frame, and the kernels that blur it into each of the others."""
    patch, same = patch.scoring_region(size), points((len(patch.value), 1), 1)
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
    # Noise in the reference frame smears a pure shift a little, so a tall peak is taken as one.
    peaks = fitted.max((-2, -1), keepdims=True)
    return centred(np.where(peaks > 0.6, fitted == peaks, fitted).astype(np.float32))


def _report(
    verdict: Verdict, trusted: bool, frames: int, where: str = "", surely_blurred: bool = False
) -> None:
    journal.choose("fallback" + where, not trusted)
    journal.choose("confidence" + where, round(float(verdict.confidence), 3))
    subject = "the picture" if frames == 1 else "the sharpest frame"
    if surely_blurred:
        if verdict.confidence < LIKELY:
            journal.warn(
                f"the frames are blurred{where}, but no estimate explains them well, "
                f"so compare the result with the input. {_ADVICE}"
            )
    elif not trusted and verdict.missed < _LOOKS_SHARP:
        journal.notice(
            f"no clear blur was found{where}, so no PSF is applied to {subject}. "
            "If it is blurred, more frames can help."
        )
    elif not trusted:
        journal.warn(
            f"no estimate of the blur{where} could be trusted, so no PSF is applied to {subject}. "
            + _ADVICE
        )
    elif verdict.confidence < _UNSURE:
        journal.warn(
            f"the estimate of the blur{where} is unsure, at a confidence of "
            f"{verdict.confidence:.0%}, so compare the result with the input. {_ADVICE}"
        )
    elif verdict.missed >= _PARTLY_FOUND:
        journal.warn(f"only part of the blur{where} seems to have been found. {_ADVICE}")


@stage("select-frames")
def select_frames(frames: Frames, psf: Psfs) -> Psfs:
    """Leave out the frames that fit far worse than most, and name those that count for little."""
    recording, names = frames.recording, [source.name for source in frames.inputs.sources]
    error = np.hypot(recording.noise.mean(1), np.nan_to_num(recording.model_error))
    return without_outliers(psf, error[psf["frame"].values], frames.usable, names)


def without_outliers(psf: Psfs, error: Array, usable: Array, names: Sequence[str]) -> Psfs:
    """The PSFs of the frames that fit. `error` (frame) combines the noise and the model error."""
    if len(unused := np.setdiff1d(usable, psf["frame"])):
        left_out = ", ".join(names[frame] for frame in unused)
        journal.notice(f"only the sharpest frames are used; these are left out: {left_out}.")
    if psf.sizes["patch"] > 1:
        journal.notice("the blur changes across the picture, so a field of PSFs is used.")
    journal.choose("psf_size", extent(psf.values, lost=0.01))
    if len(error) < 3:
        return psf
    ratios = error / np.median(error)
    kept = ratios <= OUTLIER
    kept[0] = True  # it alone is sure to cover the whole picture
    for frame, ratio, keep in zip(psf["frame"].values, ratios, kept, strict=True):
        if not keep:
            journal.warn(f"{names[frame]} disagrees with the other frames, and is left out.")
        elif ratio > WEAK:
            journal.notice(f"{names[frame]} fits the other frames poorly, and counts for less.")
    return psf.isel(frame=kept)
