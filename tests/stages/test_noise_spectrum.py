"""Noise that resizing, demosaicing, compression or noise reduction has coloured."""

from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from shaken import blurred, psnr, scene, shake
from stage_calls import loaded
from unsmear.pipeline import restore
from unsmear.pipeline.simulation.cameras import Camera
from unsmear.stages.model import Frames
from unsmear.stages.model.patch import Patch
from unsmear.stages.model.sampling import with_noise_for_estimates
from unsmear.stages.noise.floor import noise_floors
from unsmear.stages.noise.measurement import Measurement
from unsmear.stages.prepare import sensor

SHARP, KERNEL, SIGMA = scene(192), shake(4, 11, 17), 0.012
SHARP[:64] = np.linspace(0.6, 0.7, 192)  # a sky
BLURRED = blurred(SHARP, KERNEL, 0)
NOISE = np.random.default_rng(0).normal(0, SIGMA, SHARP.shape)


def eight_bit(pixels):
    return np.rint(255 * pixels.clip(0, 1)).astype("u1")


def enlarged(pixels, method, factor=2):
    size = [round(factor * side) for side in pixels.shape[::-1]]
    return np.asarray(Image.fromarray(pixels.astype("f4")).resize(size, method))


def compressed(pixels, quality):
    Image.fromarray(eight_bit(pixels)).save(file := BytesIO(), "jpeg", quality=quality)
    return np.asarray(Image.open(file))


def gain(frame, kernel, truth):
    result = restore(frame, psf=kernel, workers=1, overrides={"psf.enabled": False})
    return psnr(result["image"].values / 255, truth) - psnr(frame / 255, truth)


def test_white_noise_has_a_flat_spectrum():
    recording = loaded(eight_bit(BLURRED + NOISE)).recording
    assert (recording.spectrum == 1).all() and not recording.edge_error
    assert recording.sigma.item() == pytest.approx(SIGMA, rel=0.1)


@pytest.mark.parametrize("method", [Image.BILINEAR, Image.BICUBIC, Image.LANCZOS])
def test_enlarging_by_a_factor_raises_the_plateau_by_that_factor(method):
    recording = loaded(eight_bit(enlarged(BLURRED + NOISE, method, 1.5))).recording
    assert recording.sigma.item() == pytest.approx(1.5 * SIGMA, rel=0.3)
    assert recording.spectrum[0, 0, 0] > 0.5 > 0.1 > recording.spectrum[0, 0, -1]


def test_shifted_counts_keep_their_gain():
    rng, light = np.random.default_rng(1), np.full((256, 256), 100.0)
    light[:, 128:] += np.linspace(0, 3000, 128)
    frame = ndimage.shift(2.0 * rng.poisson(light), (0.4, 0.3), order=1, mode="mirror")
    recording = loaded(frame.astype("f4")).recording
    assert recording.variance[0, 0, 1] * recording.unit[0] == pytest.approx(2, rel=0.4)


def test_a_mosaics_noise_is_measured_in_the_sum_of_its_channels():
    camera = Camera(read_noise=SIGMA, mosaic=True)
    samples = camera.record(np.dstack([BLURRED] * 3), np.random.default_rng(0))
    recording = loaded(np.moveaxis(samples, -1, 0), colour=True).recording
    # Red and blue have a quarter of the samples and green half: the variances are 4, 2 and 4 times.
    assert recording.sigma.mean() == pytest.approx(SIGMA * (10 / 3) ** 0.5, rel=0.3)


@pytest.mark.parametrize("quality", [70, 88])
def test_compression_is_measured_from_the_pixels_even_after_cropping(quality):
    before = eight_bit(BLURRED + NOISE / 2) / 255
    after = compressed(before, quality)
    recording = loaded(after[3:, 5:]).recording
    error = recording.edge_error.item() / recording.scale.item()
    assert error == pytest.approx(np.std(after / 255 - before), rel=0.3)


def test_the_zeros_of_a_blur_show_the_noise_in_a_texture():
    rng = np.random.default_rng(2)
    texture = blurred(ndimage.gaussian_filter(rng.normal(0.5, 0.15, SHARP.shape), 0.5), KERNEL, 0)
    known = np.ones((1, *SHARP.shape), bool)
    frame = Patch((texture + NOISE).astype("f4")[None, None], known, np.array([SIGMA / 5]))
    assert noise_floors(frame, KERNEL.astype("f4"))[0] == pytest.approx(SIGMA, rel=0.3)


def test_processed_pictures_keep_most_of_their_gain():
    frame, shift = BLURRED + NOISE, lambda a: ndimage.shift(a, (0.4, 0.3), order=1, mode="mirror")
    full = gain(eight_bit(frame), KERNEL, SHARP)
    assert gain(eight_bit(shift(frame)), KERNEL, shift(SHARP)) > 0.75 * full
    assert gain(compressed(frame, 92), KERNEL, SHARP) > 0.75 * full


def test_a_sharp_texture_is_not_denoised_as_if_it_were_coarse_noise():
    rng = np.random.default_rng(3)
    texture = eight_bit(SHARP + ndimage.gaussian_filter(rng.normal(0, 0.02, (192, 192)), 0.6))
    assert loaded(texture).recording.spectrum.min() < 0.5
    result = restore(texture, psf=np.ones((1, 1)), workers=1)["image"].values
    assert np.std(result - texture.astype(float)) < 1


def test_the_spectrum_is_kept_and_calibrations_without_one_are_white():
    frames = loaded(eight_bit(enlarged(BLURRED + NOISE, Image.BICUBIC)))
    kept = frames.calibration()
    again = Frames.calibrated(frames.inputs, kept).recording
    np.testing.assert_array_equal(again.spectrum, frames.recording.spectrum)
    assert (
        Frames.calibrated(frames.inputs, kept.drop_vars("spectrum")).recording.spectrum == 1
    ).all()


def test_eight_bit_pictures_are_measured_alike_as_floats():
    samples = compressed(BLURRED + NOISE / 2, 75)
    whole, scaled = (loaded(each).recording for each in (samples, samples / np.float32(255)))
    assert scaled.noise == pytest.approx(whole.noise, rel=0.01)
    assert scaled.edge_error == pytest.approx(whole.edge_error, rel=0.01)


def test_noise_that_the_colours_share_counts_in_their_sum():
    recording = loaded(np.stack([eight_bit(BLURRED + NOISE)] * 3), colour=True).recording
    assert recording.sigma.mean() == pytest.approx(3**0.5 * SIGMA, rel=0.15)


def test_blurred_squares_of_eight_pixels_are_not_taken_for_compression():
    squares = np.random.default_rng(4).uniform(0.2, 0.8, (24, 24)).repeat(8, 0).repeat(8, 1)
    recording = loaded(eight_bit(ndimage.gaussian_filter(squares, 1.4) + NOISE / 3)).recording
    assert not recording.edge_error


def test_crowded_spots_are_not_taken_for_coarse_noise():
    rng = np.random.default_rng(5)
    light = 20 + ndimage.gaussian_filter(2e4 * (rng.random((128, 128)) < 0.008), 1.2)
    recording = loaded(rng.poisson(light).astype("f4")).recording
    assert recording.sigma * recording.unit < 10


@pytest.mark.parametrize(("finest", "counts"), [(1, True), (0.01, False)])
def test_a_gain_that_was_scaled_up_to_a_plateau_does_not_show_few_photons(
    monkeypatch, finest, counts
):
    spectrum, line = np.array([1, 1, 1, 1, 1, finest]), np.array([1e-6, 2e-3])
    monkeypatch.setattr(sensor, "measure", lambda *_: Measurement(0.01, spectrum, 1, line, 0))
    frame = np.rint(60000 * BLURRED.clip(0, 1) ** 2).astype("u2")
    assert loaded(frame).recording.counts.item() == counts


def test_searches_get_only_the_coloured_noise_that_exceeds_their_own_error():
    faint, strong = (
        loaded(enlarged(BLURRED + share * NOISE, Image.BICUBIC, 1.5)) for share in (0.2, 2)
    )
    assert with_noise_for_estimates(faint).recording.noise < 0.5 * faint.recording.noise
    assert with_noise_for_estimates(strong).recording.noise > 0.9 * strong.recording.noise
