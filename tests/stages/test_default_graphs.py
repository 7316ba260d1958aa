"""Blind restoration with no option set, and its refusal to do harm."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, signal
from shaken import blurred, kernel_error, pair, polyline, psnr, scene, shake
from stage_calls import choices, loaded
from unsmear.pipeline import restore
from unsmear.stages import journal
from unsmear.stages.model.patch import channels_of
from unsmear.stages.model.ports import label_psfs
from unsmear.stages.model.psf_estimate import as_estimate
from unsmear.stages.model.steps import Estimate, Level
from unsmear.stages.operators.canvas import lay_out
from unsmear.stages.operators.fourier import convolve
from unsmear.stages.operators.kernels import centroid, extent, resized
from unsmear.stages.prepare.crop import Crop, crop
from unsmear.stages.refine import polish
from unsmear.stages.refine.polish import Polish, polish_psf
from unsmear.stages.scores.spectrum import fit_scene
from unsmear.stages.select.estimates import Pick, Vet, pick_psf, select_frames, vet_psf
from unsmear.stages.select.model_error import ModelError, model_error
from unsmear.stages.steps.significant import Significant, significant

SHARP = scene(160)


def labelled(*kernels):
    return as_estimate(label_psfs(np.array(kernels)[None, :, None]))


def gain(result, frames, sharp=SHARP):
    return psnr(result["image"].values, sharp, 8) - max(psnr(f, sharp, 8) for f in frames)


def test_the_h_step_finds_the_kernel_from_the_true_picture():
    sharp, kernel = scene(64).astype("f4"), shake(1).astype("f4")
    canvas = lay_out(convolve(sharp, kernel)[None, None], np.ones((1, 64, 64), bool), 0)
    start = Estimate(sharp[None], np.full((1, 1, 15, 15), 1 / 225, "f4"))
    settings = Significant(threshold=0, smoothness=0, iterations=200)
    found = significant(Level(canvas, np.zeros(1), 1, 0), start, settings)
    assert np.linalg.norm(found - kernel) < 0.1 * np.linalg.norm(kernel)


def test_the_likelihoods_gradient_matches_finite_differences():
    patch = channels_of(crop(loaded(*pair(SHARP[:48, :48], 0.02)), Crop()))[0]
    kernels = np.full((2, 1, 3, 3), 1 / 9)
    model = fit_scene(patch.completed(kernels.astype("f4")), kernels, patch)
    slope = optimize.approx_fprime(
        kernels.ravel(), lambda k: model.cost(k.reshape(2, 1, 3, 3))[0], 1e-6
    )
    np.testing.assert_allclose(
        model.cost(kernels)[1].ravel(), slope, atol=0.01 * np.abs(slope).max()
    )


@pytest.mark.parametrize(("span", "side"), [(4, 128), (11, 160), (35, 256)])
def test_one_frame_is_restored_whatever_the_blurs_extent(span, side):
    sharp, kernel = scene(side), shake(4, span, 2 * span + 1)
    frame = blurred(sharp, kernel)
    result = restore(frame)
    assert gain(result, [frame], sharp) > 3
    assert choices(result)["psf.psf_size"] == pytest.approx(extent(kernel, lost=0.01), abs=6)


def test_a_shifted_pair_is_restored_on_the_first_frames_grid_by_any_number_of_workers():
    wide = scene(180)
    frames = [pair(wide)[0][:160, :160], pair(wide)[1][9:169, 14:174]]
    result = restore(frames, workers=2)
    assert gain(result, frames[:1], wide[:160, :160]) > 9
    assert np.abs(centroid(result["psf"].values.squeeze()[0])).max() < 0.3
    np.testing.assert_array_equal(result["image"], restore(frames, workers=1)["image"])


@pytest.mark.parametrize("count", [1, 2])
def test_a_sharp_picture_is_only_denoised_and_the_user_is_told(count):
    frames = [blurred(SHARP, np.ones((1, 1)), 0.01, seed) for seed in range(count)]
    result = restore(frames)
    record = result.attrs["record"]
    assert gain(result, frames) > 0
    assert choices(result)["vetted.fallback"]
    assert "no PSF is applied" in " ".join(record["notices"] + record["warnings"])


def test_a_blurred_frame_does_not_spoil_a_sharp_one():
    frames = [blurred(SHARP, shake(1), 0.005), blurred(SHARP, np.ones((1, 1)), 0.005, seed=1)]
    assert gain(restore(frames[::-1]), frames) > -0.5


def test_pure_noise_and_tiny_pictures_come_back_no_wilder():
    for frame in (np.random.default_rng(0).normal(size=(96, 96)), SHARP[:9, :30], SHARP[:1, :1]):
        result = restore(frame)["image"].values
        assert np.isfinite(result).all() and result.std() <= frame.std() * 1.01 + 1e-6


def test_a_wrong_estimate_loses_to_the_right_one_and_to_no_blur():
    patches = crop(loaded(blurred(SHARP, shake(1))), Crop())
    right, wrong = labelled(shake(1)), labelled(shake(5))
    for rivals in ((right, wrong), (wrong, right)):
        np.testing.assert_array_equal(pick_psf(patches, *rivals, Pick()).psfs, right.psfs)
    np.testing.assert_array_equal(vet_psf(patches, right, Vet()).psfs, right.psfs)
    with journal.collecting() as entries:
        assert vet_psf(patches, wrong, Vet()).psfs.size == 1
    assert "could be trusted" in entries.warnings[0]


def test_a_frame_that_disagrees_is_left_out_by_name():
    kernels = [shake(seed) for seed in range(6)]
    frames = [blurred(SHARP, kernel, seed=seed) for seed, kernel in enumerate(kernels)]
    frames[4][40:100, 40:100] = scene(60, seed=3)
    with journal.collecting() as entries:
        stack, psf = loaded(*frames), labelled(*kernels)
        psf = select_frames(model_error(stack, crop(stack, Crop()), psf, ModelError()), psf.psfs)
    assert psf["frame"].values.tolist() == [0, 1, 2, 3, 5]
    assert entries.warnings == ["frame 4 disagrees with the other frames, and is left out."]


def test_more_frames_are_never_worse_even_with_bad_ones_among_them():
    sharp = SHARP[:112, :112]
    frames = [blurred(sharp, shake(seed), 0.02, seed) for seed in range(5)]
    spoilt = [*frames, frames[1], scene(112, seed=7)]
    two, five, seven = (gain(restore(f), frames[:1], sharp) for f in (frames[:2], frames, spoilt))
    assert two < five <= seven + 0.05


@pytest.mark.parametrize("gamma", [1, 2.2])
def test_a_tone_curve_is_found_from_the_frames(gamma):
    colour = np.stack([SHARP, SHARP**1.2, SHARP**0.8])
    frames = [
        np.dstack([blurred(plane**gamma, shake(seed), 0) ** (1 / gamma) for plane in colour])
        for seed in (1, 2)
    ]
    result = restore([(255 * frame).round().astype("u1") for frame in frames])
    assert choices(result)["tone.gamma"] == gamma
    assert psnr(result["image"].values / 255, colour, 8) > 32


def test_fluorescence_channels_get_a_psf_each():
    kernels = shake(1), shake(2)
    frame = xr.DataArray([blurred(SHARP, kernel) for kernel in kernels], dims=("c", "y", "x"))
    found = resized(restore(frame)["psf"].values.squeeze(), 15)
    errors = np.linalg.norm(found[:, None] - kernels, axis=(2, 3))
    assert errors.diagonal().max() < 0.5 * np.fliplr(errors).diagonal().min()


def test_frames_that_agree_within_their_noise_keep_their_curve_despite_a_bright_blank_area():
    sharp = np.hstack([0.1 + 0.2 * scene(96, 320), np.linspace(np.full(96, 0.28), 0.9, 320).T])
    frames = [
        (255 * np.dstack([frame] * 3)).round().clip(0).astype("u1") for frame in pair(sharp, 0.01)
    ]
    assert choices(restore(frames))["tone.gamma"] == 1


def test_polishing_finds_a_skirt_that_the_psfs_lack_unless_it_is_off():
    skirt = np.outer(*[signal.windows.gaussian(15, 3)] * 2)
    true = [0.8 * shake(seed) + 0.2 * skirt / skirt.sum() for seed in (1, 2)]
    patches = crop(loaded(*(blurred(SHARP, k, seed=n) for n, k in enumerate(true))), Crop())
    rough = labelled(shake(1), shake(2))
    before, after = (
        kernel_error(psf.psfs.values[0, :, 0], true)
        for psf in (rough, polish_psf(patches, rough, Polish()))
    )
    assert after < 0.9 * before
    assert polish_psf(patches, rough, Polish(enabled=False)) is rough


@pytest.mark.parametrize("contrast", [1, 0.3])
def test_polishing_finds_the_faint_tail_of_one_frames_trail(contrast):
    core, tail = (polyline((0, -3), corner, size=21) for corner in ((1, 2), (-7, -6)))
    true = 0.85 * core + 0.15 * tail
    patches = crop(loaded(blurred(contrast * scene(256), true, 0.002)), Crop())
    rough = replace(labelled(core), strength=np.array([0.7]))
    polished = polish_psf(patches, rough, Polish())
    before, after = (kernel_error(psf.psfs.values[0, :, 0], [true]) for psf in (rough, polished))
    assert after < 0.6 * before
    assert polished.strength == [0.7]


def test_polishing_leaves_one_frames_right_trail_nearly_as_it_is():
    patches = crop(loaded(blurred(scene(256), shake(3))), Crop())
    start = resized(shake(3), 35).astype("f4")[None, None]
    polished = polish.refine_kernel(channels_of(patches)[0], start, Polish().passes)
    assert kernel_error(polished[:, 0], [shake(3)]) < 0.08


def test_a_polish_that_the_edges_speak_against_is_dropped(monkeypatch):
    monkeypatch.setattr(polish, "refine_kernel", lambda _, start, __: np.flip(start))
    rough = labelled(shake(3))
    kept = polish_psf(crop(loaded(blurred(SHARP, shake(3))), Crop()), rough, Polish())
    np.testing.assert_array_equal(kept.psfs, rough.psfs)
