"""The judge's verdicts, and each rule that acts on them."""

import numpy as np
import pytest
from scipy import ndimage
from shaken import blurred, pair, psnr, scene, shake
from stage_calls import loaded, run
from unsmear.pipeline import restore
from unsmear.stages import journal
from unsmear.stages.model.patch import Patch, channels_of
from unsmear.stages.model.ports import Psfs, label_psfs
from unsmear.stages.model.psf_estimate import Origin, PsfEstimate
from unsmear.stages.model.registry import Stage
from unsmear.stages.operators.derivatives import regularity, structure_tensor
from unsmear.stages.operators.kernels import is_point, normalised, resized
from unsmear.stages.prepare.crop import Crop, crop
from unsmear.stages.scores import judge
from unsmear.stages.scores.indicators import Consensus, Indicators, consensus
from unsmear.stages.scores.judge import SURE, Verdict
from unsmear.stages.select import estimates

SHARP, KERNEL = scene(160), shake(4, 13, 21).astype("f4")
LOOKS_SHARP = estimates._LOOKS_SHARP


def patches_of(*frames):
    return crop(loaded(*frames), Crop())


def labelled(*kernels, origin=Origin.SEARCHED):
    return PsfEstimate.of(label_psfs(np.array(kernels)[None, :, None]), origin)


def verdicts(frame, *kernels):
    return judge.judge(channels_of(patches_of(frame))[0], [k[None, None] for k in kernels])


def test_the_right_kernel_beats_its_mirror_image_a_fragment_and_another():
    rivals = np.flip(KERNEL), normalised(resized(KERNEL, 5)), shake(7, 13, 21).astype("f4")
    right, *wrong = verdicts(blurred(SHARP, KERNEL), KERNEL, *rivals)
    assert right.confidence > SURE and right.missed < 0.1
    assert all(other.merit < right.merit and other.missed > LOOKS_SHARP for other in wrong)


def test_no_kernel_is_trusted_on_a_sharp_picture_and_nothing_is_missed():
    (verdict,) = verdicts(blurred(SHARP, np.ones((1, 1))), shake(1, 4, 7).astype("f4"))
    assert verdict.confidence < 0.2 and verdict.missed < LOOKS_SHARP


def test_of_two_estimates_the_one_that_is_likelier_to_be_a_fragment_has_less_merit():
    weights = {name: 0 * values for name, values in judge._weights().items()}
    weights["spread"] += 1
    weights["direct"][0, 2] = 1
    (whole, _, seldom), (part, _, often) = judge.predict(
        np.outer([-2, 2], np.eye(len(weights["merit"]))[0]), weights
    )
    assert seldom < often and whole > part


def test_regularity_tells_stripes_and_a_lattice_from_a_scene():
    y, x = np.indices(SHARP.shape)
    stripes, across = (np.sin((y * a + x * b) / 6) for a, b in ((0.6, 0.8), (0.8, -0.6)))
    pictures = stripes, np.where(x < 80, stripes, across), SHARP
    one, two, none = (regularity(structure_tensor(picture, x >= 0)) for picture in pictures)
    assert min(one) > 0.95 and two[0] < 0.2 and two[1] > 0.7 and max(none) < 0.2


def test_estimates_that_agree_are_told_from_a_lone_one_and_from_failed_searches():
    point, other = resized(np.ones((1, 1), "f4"), 21), shake(7, 13, 21).astype("f4")
    speck = ndimage.gaussian_filter(point, 0.4)
    kernels = [k[None, None] for k in (KERNEL, np.roll(KERNEL, 1, 0), other, point, speck)]
    shown = [Indicators._make([0] * len(Indicators._fields))] * 5
    agreed, _, lone, failed, _ = map(Consensus._make, consensus(kernels, shown, 5))
    assert agreed.agreement == pytest.approx(1, abs=0.01) and failed.agreement > 0.95
    assert agreed.shared_blur > 2 * lone.shared_blur and failed.shared_blur < 0.01
    assert failed.rival_blur > agreed.rival_blur


def vetted(monkeypatch, verdict, frames, psf):
    monkeypatch.setattr(estimates, "judge", lambda *_: [verdict])
    with journal.collecting() as entries:
        return estimates.vet_psf(patches_of(*frames), psf, estimates.Vet()), entries


def restored(frame, psf):
    frames = run("model-error", {"frames": loaded(frame), "patches": patches_of(frame), "psf": psf})
    image = run(
        "deconvolve", {"frames": frames.window(*map(slice, (0, 0), frame.shape)), "psf": psf}
    )
    return frames.to_samples(image.values)[0][0]


@pytest.mark.parametrize(
    ("confidence", "missed", "share", "warning"),
    [
        (0.95, 0.1, 1, None),
        (0.95, 0.8, 1, "only part of the blur"),
        (0.78, 0.1, 0.9, None),
        (0.64, 0.1, 0.7, "unsure"),
        (0.2, 0.8, 0, "could be trusted"),
        (0.2, 0.1, 0, None),
    ],
)
def test_the_confidence_decides_how_much_is_removed_and_what_is_said(
    confidence, missed, share, warning, monkeypatch
):
    frames, verdict = [blurred(SHARP, KERNEL)], Verdict(0, confidence, missed)
    psf, entries = vetted(monkeypatch, verdict, frames, labelled(KERNEL))
    if share:
        whole, gentle = (restored(frames[0], each) - frames[0] for each in (labelled(KERNEL), psf))
        np.testing.assert_allclose(gentle, share * whole, atol=1e-4)
    else:
        assert is_point(psf.psfs.values).all()
    assert [warning in words for words in entries.warnings] == [True] * bool(warning)
    assert entries.choices["confidence"] == confidence


def test_frames_that_neither_explains_the_other_overrule_the_judge(monkeypatch):
    psf = labelled(shake(1), shake(2))
    kernels, entries = vetted(monkeypatch, Verdict(0, 0, 0), pair(SHARP), psf)
    np.testing.assert_array_equal(kernels.psfs, psf.psfs)
    assert not entries.warnings


@pytest.mark.parametrize(("confidence", "warned"), [(0.2, True), (0.7, False)])
def test_psfs_that_explain_blurred_frames_poorly_stand_but_may_get_a_warning(
    confidence, warned, monkeypatch
):
    psf = labelled(
        *(ndimage.gaussian_filter(shake(seed), blur) for seed, blur in ((1, 0), (2, 0.7)))
    )
    kernels, entries = vetted(monkeypatch, Verdict(0, confidence, 0), pair(SHARP, 0.001), psf)
    np.testing.assert_allclose(kernels.psfs, psf.psfs)
    assert ["no estimate explains" in words for words in entries.warnings] == [True] * warned


@pytest.mark.parametrize(("confidence", "kept"), [(0.7, False), (0.9, True)])
def test_frames_that_are_alike_need_a_sure_judge(confidence, kept, monkeypatch):
    frames = [blurred(SHARP, KERNEL, seed=seed) for seed in (0, 1)]
    kernels, _ = vetted(monkeypatch, Verdict(0, confidence, 0), frames, labelled(KERNEL, KERNEL))
    assert is_point(kernels.psfs.values).all() != kept


def test_of_two_estimates_for_several_frames_that_fit_alike_the_compact_one_wins(monkeypatch):
    monkeypatch.setattr(estimates, "edge_energy", lambda *_: 0)
    wide, compact = labelled(KERNEL, KERNEL), labelled(shake(1), shake(2))
    np.testing.assert_array_equal(
        estimates.pick_psf(patches_of(*pair(SHARP)), wide, compact, estimates.Pick()).psfs,
        compact.psfs,
    )


@pytest.mark.parametrize("data_term", ["gaussian", "poisson"])
def test_fine_texture_is_not_taken_for_noise(data_term):
    rng, (y, x) = np.random.default_rng(0), np.indices((128, 128))
    spectrum = (
        np.fft.fft2(rng.normal(size=y.shape))
        / (np.hypot((y + 64) % 128 - 64, (x + 64) % 128 - 64) + 3) ** 1.4
    )
    texture = np.fft.ifft2(spectrum).real
    texture = 0.5 + 0.15 * texture / texture.std()
    frame = texture + rng.normal(0, 0.002, y.shape)
    result = restore(frame, psf=np.ones((1, 1)), overrides={"image.data_term": data_term})
    assert psnr(result.image.values, texture) > psnr(frame, texture) - 0.5


def test_the_sharpest_frame_is_not_told_by_the_step_between_opposite_borders():
    ramp = np.linspace(0, 1, 160)
    frames = blurred(0.1 * SHARP, KERNEL) + 0.9 * ramp, 0.1 * SHARP + 0.8 * ramp
    patch = Patch(np.array(frames)[:, None], np.ones((2, 160, 160), bool), np.full(2, 0.003))
    assert patch.sharpness().argmax() == 1


@pytest.mark.parametrize(
    ("head_start", "parametric", "winner"), [(0, False, 1), (0.4, False, 0), (0.4, True, 1)]
)
def test_a_head_start_decides_a_near_tie_between_free_psfs(
    head_start, parametric, winner, monkeypatch
):
    monkeypatch.setattr(estimates, "verdicts", lambda *_: [Verdict(1, 1, 0), Verdict(1.2, 1, 0)])
    origin = Origin.PARAMETRIC if parametric else Origin.SEARCHED
    rivals = labelled(shake(1)), labelled(shake(2), origin=origin)
    settings = estimates.Pick(head_start=head_start)
    picked = estimates.pick_psf(patches_of(SHARP), *rivals, settings=settings)
    np.testing.assert_array_equal(picked.psfs, rivals[winner].psfs)
    assert picked.is_parametric == parametric


@pytest.mark.parametrize(("merit", "parametric_wins"), [(0.5, True), (0, False)])
def test_a_parametric_psf_wins_unless_it_is_clearly_worse(merit, parametric_wins, monkeypatch):
    monkeypatch.setattr(estimates, "verdicts", lambda *_: [Verdict(1, 1, 0), Verdict(merit, 1, 0)])
    rivals = labelled(shake(1)), labelled(shake(2), origin=Origin.PARAMETRIC)
    picked = estimates.pick_psf(patches_of(SHARP), *rivals, settings=estimates.Pick())
    assert picked.is_parametric == parametric_wins


def test_an_estimates_trust_passes_a_stage_of_plain_psfs_and_reaches_the_window(monkeypatch):
    frame, psf = blurred(SHARP, KERNEL), labelled(KERNEL, origin=Origin.PARAMETRIC)
    psf, _ = vetted(monkeypatch, Verdict(0, 0.675, 0), [frame], psf)

    def turn(psf: Psfs) -> Psfs:
        return psf.copy(data=np.flip(psf.values)).drop_attrs()

    turned = Stage("turn", turn).run({"psf": psf}, None, None)
    np.testing.assert_array_equal(turned.psfs, np.flip(psf.psfs.values))
    ports = {"frames": loaded(frame), "patches": patches_of(frame), "psf": turned}
    window = run("model-error", ports).window(slice(0, 8), slice(0, 8))
    found = [window[name].item() for name in ("psf_origin", "psf_confidence", "strength")]
    assert found == pytest.approx([Origin.PARAMETRIC, 0.675, 0.75])
