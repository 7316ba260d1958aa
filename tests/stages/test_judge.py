"""The judge's verdicts, and each rule that acts on them."""

import numpy as np
import pytest
from shaken import blurred, pair, psnr, scene, shake
from stage_calls import loaded
from unsmear.pipeline import restore
from unsmear.stages import journal
from unsmear.stages.measures.judge import SURE, Verdict, judged
from unsmear.stages.measures.patch import channels_of
from unsmear.stages.model.ports import label_psfs
from unsmear.stages.operators.kernels import is_point, normalised, resized
from unsmear.stages.prepare.crop import Crop, crop
from unsmear.stages.select import pick, vet

SHARP, KERNEL = scene(160), shake(4, 13, 21).astype("f4")


def patches_of(*frames):
    return crop(loaded(*frames), Crop())


def labelled(*kernels):
    return label_psfs(np.array(kernels)[None, :, None])


def verdicts(frame, *kernels):
    return judged(channels_of(patches_of(frame))[0], [k[None, None] for k in kernels], False)


def test_the_right_kernel_beats_its_mirror_image_a_fragment_and_another():
    rivals = np.flip(KERNEL), normalised(resized(KERNEL, 5)), shake(7, 13, 21).astype("f4")
    right, *wrong = verdicts(blurred(SHARP, KERNEL), KERNEL, *rivals)
    assert right.confidence > SURE and right.missed < 0.5
    assert all(other.merit < right.merit and other.missed > 0.5 for other in wrong)


def test_no_kernel_is_trusted_on_a_sharp_picture_and_nothing_is_missed():
    (verdict,) = verdicts(blurred(SHARP, np.ones((1, 1))), shake(1, 4, 7).astype("f4"))
    assert verdict.confidence < 0.2 and verdict.missed < 0.5


def vetted(monkeypatch, verdict, frames, psf):
    monkeypatch.setattr(vet, "judged", lambda *_: [verdict])
    with journal.recording() as entries:
        return vet.vet_psf(patches_of(*frames), psf, vet.Vet()).values, entries


@pytest.mark.parametrize(
    ("confidence", "missed", "share", "warning"),
    [
        (0.95, 0.1, 1, None),
        (0.95, 0.8, 1, "only part of the blur"),
        (0.6, 0.1, 0.75, "unsure"),
        (0.2, 0.8, 0, "could be trusted"),
        (0.2, 0.1, 0, None),
    ],
)
def test_the_confidence_decides_how_much_is_removed_and_what_is_said(
    confidence, missed, share, warning, monkeypatch
):
    frames, verdict = [blurred(SHARP, KERNEL)], Verdict(0, confidence, missed)
    kernels, entries = vetted(monkeypatch, verdict, frames, labelled(KERNEL))
    assert kernels.sum() == pytest.approx(1)
    if share:
        assert np.median(kernels.squeeze()[KERNEL > 0] / KERNEL[KERNEL > 0]) == pytest.approx(share)
    else:
        assert is_point(kernels).all()
    assert [warning in words for words in entries.warnings] == [True] * bool(warning)
    assert entries.choices["confidence"] == confidence


def test_frames_that_neither_explains_the_other_overrule_the_judge(monkeypatch):
    psf = labelled(shake(1), shake(2))
    kernels, _ = vetted(monkeypatch, Verdict(0, 0, 0), pair(SHARP), psf)
    np.testing.assert_array_equal(kernels, psf)


@pytest.mark.parametrize(("confidence", "kept"), [(0.7, False), (0.9, True)])
def test_frames_that_are_alike_need_a_sure_judge(confidence, kept, monkeypatch):
    frames = [blurred(SHARP, KERNEL, seed=seed) for seed in (0, 1)]
    kernels, _ = vetted(monkeypatch, Verdict(0, confidence, 0), frames, labelled(KERNEL, KERNEL))
    assert is_point(kernels).all() != kept


def test_of_two_estimates_for_several_frames_that_fit_alike_the_compact_one_wins(monkeypatch):
    monkeypatch.setattr(pick, "edge_energy", lambda *_: 0)
    wide, compact = labelled(KERNEL, KERNEL), labelled(shake(1), shake(2))
    np.testing.assert_array_equal(pick.pick_psf(patches_of(*pair(SHARP)), wide, compact), compact)


def test_fine_texture_is_not_taken_for_noise():
    rng, (y, x) = np.random.default_rng(0), np.indices((128, 128))
    spectrum = (
        np.fft.fft2(rng.normal(size=y.shape))
        / (np.hypot((y + 64) % 128 - 64, (x + 64) % 128 - 64) + 3) ** 1.4
    )
    texture = np.fft.ifft2(spectrum).real
    texture = 0.5 + 0.15 * texture / texture.std()
    frame = texture + rng.normal(0, 0.002, y.shape)
    result = restore(frame, psf=np.ones((1, 1)))
    assert psnr(result.image.values, texture) > psnr(frame, texture) - 0.5
