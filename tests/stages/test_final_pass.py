"""Known blurs, and the faults that users of other tools ran into."""

import numpy as np
import pytest
from scipy import ndimage, signal
from shaken import blurred, pair, psnr, scene, shake, streak
from unsmear.pipeline import restore

SHARP, KERNEL = scene(128), shake(1)
FRAME = blurred(SHARP, KERNEL)


def restored(frames, psf=KERNEL, **options):
    return restore(frames, psf=psf, workers=1, **options)["image"].values.squeeze()


def test_the_default_prior_keeps_texture_better_than_total_variation():
    y, x = np.mgrid[:128, :128]
    woven = 0.5 + 0.2 * np.sin(0.5 * x + 0.002 * y**2) + 0.2 * np.sin(0.4 * y - 0.003 * x**2)
    frame = blurred(woven, KERNEL, noise=0.01)
    plain = restored(frame, overrides={"image.prior.use": "total-variation"})
    assert psnr(restored(frame), woven) > psnr(plain, woven) + 0.5


def test_two_frames_beat_either():
    frames, kernels = pair(SHARP, noise=0.01), [shake(1), shake(2)]
    alone = max(psnr(restored(*one), SHARP) for one in zip(frames, kernels, strict=True))
    assert psnr(restored(frames, kernels), SHARP) > alone + 1.5


def test_bright_content_at_the_edge_leaves_no_frame():
    wide = scene(160)
    wide[:22, 60:100] = 1.5
    frame, truth = blurred(wide, KERNEL)[16:-16, 16:-16], wide[16:-16, 16:-16]
    rim = np.pad(np.zeros((112, 112), bool), 8, constant_values=True)
    assert psnr(restored(frame)[rim], truth[rim]) > psnr(frame[rim], truth[rim]) + 6


@pytest.mark.parametrize("level", [0, 7.5])
@pytest.mark.parametrize("psf", [KERNEL, None], ids=["known", "blind"])
def test_flat_stays_flat(level, psf):
    flat = np.full((64, 64), level, "f4")
    np.testing.assert_allclose(restored(flat, psf), level, atol=1e-4)


def test_a_large_area_of_zeros_stays_dark():
    left = SHARP * (np.arange(128) < 64)
    result = restored(blurred(left, KERNEL, noise=0).round(6))
    assert np.abs(result[:, 80:]).mean() < 0.01 * SHARP.mean()


@pytest.mark.parametrize("shape", [(17, 17), (61, 127), (19, 301)])
def test_any_shape_comes_back_unmoved(shape):
    sharp = scene(*shape)
    result = restored(blurred(sharp, KERNEL))
    assert result.shape == shape
    moved = [np.roll(result, step, axis) for step in (-1, 1) for axis in (0, 1)]
    assert psnr(result, sharp, 2) > max(psnr(other, sharp, 2) for other in moved)


@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (6e4, 0), (1e30, 0), (3, -2)])
def test_units_and_flux_are_kept(gain, offset):
    result = (restored(gain * FRAME + offset) - offset) / gain
    # Only samples that are never negative tell the pass where there is no light.
    np.testing.assert_allclose(result, restored(FRAME), atol=2e-3 if offset >= 0 else 8e-3)
    assert result.mean() == pytest.approx(SHARP.mean(), rel=0.005)


def test_missing_and_masked_pixels_do_not_spread():
    frame, mask = FRAME.copy(), np.zeros((128, 128), bool)
    frame[30:33, 40:43], frame[90, 20] = np.nan, np.inf
    frame[60:64, 80:84], mask[60:64, 80:84] = 0, True
    result, there = restored(frame, mask=mask), np.isfinite(frame)
    assert psnr(result[there], SHARP[there]) > psnr(restored(FRAME), SHARP) - 1
    np.testing.assert_array_equal(result[~there], frame[~there])


@pytest.mark.parametrize("shape", [(5, 5), (4, 6)])
def test_a_point_returns_to_its_place(shape):
    kernel = np.random.default_rng(0).uniform(size=shape) ** 4
    star = np.zeros((64, 64))
    star[30, 21] = 1
    result = restored(blurred(star, kernel / kernel.sum(), noise=1e-4), kernel)
    assert result[30, 21] > 0.8


@pytest.mark.parametrize("tile", [64, 97])
@pytest.mark.parametrize(("count", "likeness"), [(1, 47), (2, 55)])
def test_tiled_equals_whole_with_dark_and_bright_halves_and_a_sliver(tile, count, likeness):
    sharp = scene(195) * np.where(np.arange(195) < 100, 0.1, 1)
    frames, kernels = pair(sharp)[:count], [shake(1), shake(2)][:count]
    assert (
        psnr(restored(frames, kernels, tile=tile), restored(frames, kernels, tile=256)) > likeness
    )


@pytest.mark.parametrize("prior", ["sparse-dct", "total-variation"])
def test_more_iterations_never_diverge(prior):
    few, many = (
        psnr(restored(FRAME, overrides={"image.prior": {"use": prior, "iterations": count}}), SHARP)
        for count in (10, 150)
    )
    assert many > few - 0.3


def test_a_clipped_light_does_not_ring():
    light = 0.5 * SHARP
    light[60:67, 60:67] = 12
    frame = (blurred(light, KERNEL).clip(0, 1) * 255).round().astype("u1")
    far = np.pad(np.zeros((32, 32), bool), 48, constant_values=True)
    careful, naive = (
        restored(frame, overrides={"image.saturation_iterations": n}) / 255 for n in (50, 0)
    )
    assert psnr(careful[far], light[far]) > psnr(naive[far], light[far]) + 2
    assert psnr(careful, light.clip(0, 1)) > psnr(naive, light.clip(0, 1))


def bell(sigma):
    return np.outer(*[signal.windows.gaussian(17, sigma)] * 2) / (2 * np.pi * sigma**2)


@pytest.mark.parametrize(("true", "given"), [(streak(10), streak(22)), (bell(1.5), bell(2.2))])
def test_a_psf_that_is_a_little_wrong_is_corrected_and_a_right_one_is_not(true, given):
    sharp = scene(200)
    frame = blurred(sharp, true)
    corrected = restore(frame, psf=given)
    as_given = restored(frame, given, overrides={"psf.enabled": False})
    assert psnr(corrected["image"].values, sharp) > psnr(as_given, sharp) + 3
    assert "psf.enabled" in corrected.attrs["record"]["notices"][-1]
    np.testing.assert_allclose(
        restore(frame, psf=true)["psf"].squeeze(), true / true.sum(), atol=1e-4
    )


@pytest.mark.parametrize("softness", [(1, 1), (1.2, 0.3)])
def test_a_scenes_own_softness_or_grain_does_not_change_a_right_psf(softness):
    frame = blurred(ndimage.gaussian_filter(scene(200), softness), bell(1.5), 0.001)
    assert restore(frame, psf=bell(1.5)).attrs["record"]["notices"] == []


def test_psfs_that_do_not_belong_to_their_frames_get_a_warning():
    right = [shake(1), shake(2)]
    warnings = [
        " ".join(restore(pair(SHARP), psf=psf).attrs["record"]["warnings"])
        for psf in (right, right[0], right[::-1])
    ]
    assert ["contradict each other" in text for text in warnings] == [False, True, True]


def test_no_light_is_negative_unless_the_samples_are():
    sharp, kernel = np.where(scene(96) > 0.6, 1.0, 0), shake(1)
    frame = blurred(sharp, kernel, 0.01)
    assert restore(frame.clip(0), psf=kernel).image.min() >= -1e-6
    assert restore(frame - 0.3, psf=kernel).image.min() < -0.25


def test_shadows_and_lights_are_denoised_alike_in_linear_light():
    levels = np.where(np.arange(128) < 64, 0.15, 0.8) * np.ones((128, 1))
    sharp = levels + 0.06 * (scene(128) - 0.5)
    frame = blurred(sharp**2.2, shake(1), 0) ** (1 / 2.2)
    frame += np.random.default_rng(0).normal(0, 0.004, frame.shape)
    result = restore(frame, psf=shake(1), overrides={"tone.gamma": 2.2}).image.values[0]
    dark, light = (psnr(result[:, at], sharp[:, at]) for at in (slice(45), slice(-45, None)))
    assert dark > psnr(frame[:, :45], sharp[:, :45]) + 1 and abs(dark - light) < 2.5
