"""Loading, registering and cropping."""

import numpy as np
import pytest
from scipy import ndimage
from shaken import blurred, pair, scene, shake
from stage_calls import loaded
from unsmear.stages import journal
from unsmear.stages.errors import InputError
from unsmear.stages.model import Source
from unsmear.stages.model.ports import centres_of, label_psfs
from unsmear.stages.operators.warp import corners, project, translation
from unsmear.stages.prepare.crop import Crop, crop
from unsmear.stages.prepare.motion import fit_motion
from unsmear.stages.prepare.register import Register, register

SHARP = scene(320)
CORNERS = corners(slice(20, 300), slice(20, 300))


def seen_through(transform):
    """The scene in a frame whose pixel `transform(p)` shows the scene's point p."""
    places = project(np.linalg.inv(transform), np.argwhere(np.ones_like(SHARP)))
    return ndimage.map_coordinates(SHARP, places.T, mode="mirror").reshape(SHARP.shape)


def turned(degrees, *shift):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return translation(*np.add(shift, 160)) @ turn @ translation(-160, -160)


@pytest.mark.parametrize("noise", [0.008, 0.03])
def test_the_noise_is_measured_in_the_frames_units(noise):
    with journal.collecting() as entries:
        loaded(1e6 * blurred(SHARP, shake(1), noise))
    assert entries.choices["noise"] == pytest.approx(1e6 * noise, rel=0.15)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f2", "f8"])
def test_working_units_turn_back_into_the_same_samples(dtype):
    samples = (SHARP[:40, :40] * 200 - (0 if dtype[0] == "u" else 50)).astype(dtype)
    frames = loaded(samples)
    back, *_ = frames.to_samples(frames.window(slice(0, 40), slice(0, 40))["value"].values[0])
    assert back.dtype == samples.dtype
    np.testing.assert_allclose(back[0], samples, atol=1e-3, rtol=1e-3 * (dtype == "f2"))


def test_a_frame_with_no_pixel_left_is_named():
    with pytest.raises(InputError, match="frame 0: every pixel"):
        loaded(SHARP, mask=Source.of(np.ones((1, 320, 320), bool)))


@pytest.mark.parametrize(
    "transform",
    [
        translation(17, -26),
        turned(7, 5, -8),
        np.array([[1.02, 0.015, -6], [-0.005, 0.985, 9], [0, 0, 1]]),
        np.array([[1, 0, 0], [0, 1, 0], [8e-5, -6e-5, 1]]),
    ],
    ids=["shift", "turn", "affine", "homography"],
)
def test_a_known_motion_is_recovered_between_differently_blurred_frames(transform):
    frames = loaded(blurred(SHARP, shake(1)), blurred(seen_through(transform), shake(2), seed=1))
    found = register(frames, Register()).transforms[1]
    errors = project(found, CORNERS) - project(transform, CORNERS)
    # A common shift goes into the PSFs; a distortion would not.
    assert np.abs(errors).max() < 1.5
    assert np.abs(errors - errors.mean(0)).max() < 0.4


def test_frames_that_are_aligned_are_not_resampled():
    found = register(loaded(*pair(SHARP)), Register()).transforms[1]
    np.testing.assert_array_equal(found, translation(*found[:2, 2].round()))


def test_with_known_psfs_a_frame_is_placed_by_its_psfs_origin():
    kernels = np.stack([shake(1), np.roll(shake(2), 2, 1)])
    frames = loaded(
        blurred(SHARP, kernels[0]), blurred(seen_through(translation(3.4, 0)), kernels[1])
    )
    found = register(frames, Register(), label_psfs(kernels[None, :, None]))
    np.testing.assert_allclose(found.transforms[1], translation(3.4, 0), atol=0.15)


def test_a_fit_ignores_a_third_of_wrong_points():
    points = np.random.default_rng(0).uniform(0, 300, (30, 2))
    targets = project(turned(3, 4, 5), points)
    targets[::3] += 25
    np.testing.assert_allclose(
        fit_motion(points, targets, "affine").transform, turned(3, 4, 5), atol=0.05
    )


@pytest.mark.parametrize(("gain", "offset"), [(0.6, 0), (1, 0.2), (1.4, -0.1)])
def test_exposures_are_matched(gain, offset):
    first, second = pair(SHARP)
    window = register(loaded(first, gain * second + offset), Register()).window(
        *np.s_[20:300, 20:300]
    )
    plain = register(loaded(first, second), Register(match_gain=False)).window(
        *np.s_[20:300, 20:300]
    )
    assert np.abs(window["value"] - plain["value"]).max() < 0.02


def test_a_frame_has_no_say_where_it_does_not_cover():
    frames = register(loaded(SHARP, SHARP[30:, :250]), Register())
    known = frames.window(slice(0, 320), slice(0, 320))["known"].values
    assert known[0].all() and known[1, 30:, :250].all() and known[1].sum() == 290 * 250


def test_a_duplicate_and_another_scene_are_left_out_by_name():
    first, second = pair(SHARP)
    with journal.collecting() as entries:
        frames = register(loaded(first, second, second, scene(320, seed=9)), Register())
    assert frames.usable.tolist() == [0, 1]
    assert "frame 2 repeats frame 1" in entries.warnings[0]
    assert "frame 3 could not be matched" in entries.warnings[1]


def test_the_patch_lies_on_structure_and_off_clipped_pixels():
    picture = np.full((100, 320), 100.0)
    picture[:, :100], picture[:, 220:] = 250 * SHARP[:100, :100], 600 * SHARP[:100, :100]
    frames = loaded(picture.clip(0, 255).astype("u1"))
    assert centres_of(crop(frames, Crop(size=96)))[0, 1] < 60
    assert centres_of(crop(frames, Crop(size=96, place="centre")))[0, 1] == 159.5


def test_the_patch_lies_where_the_user_says_or_where_another_does():
    frames = loaded(scene(100, 320))
    placed = crop(frames, Crop(size=41, place=(30, 200)))
    assert centres_of(placed).tolist() == [[30, 200]]
    np.testing.assert_array_equal(crop(frames, Crop(), like=placed)["value"], placed["value"])
