"""Compressed photographs: their tone curve, and a softness that is no blur."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from shaken import blurred, pair, psnr, scene, shake, streak
from stage_calls import choices
from unsmear.pipeline import restore

SHARP, KERNEL = scene(224), shake(4, 13, 21)


def as_jpeg(picture, folder, quality=88):
    Image.fromarray((255 * picture).round().astype("u1")).save(
        folder / "photo.jpg", quality=quality
    )
    return folder / "photo.jpg"


def gain(result, path, truth):
    before, after = np.asarray(Image.open(path)), result["image"].values
    return psnr(after / 255, truth, 10) - psnr(before / 255, truth, 10)


@pytest.mark.parametrize("psf", [None, KERNEL], ids=["blind", "given"])
@pytest.mark.parametrize("gamma", [1, 2.2])
def test_the_curve_is_undone_only_if_the_blur_came_before_it(gamma, psf, tmp_path):
    path = as_jpeg(blurred(SHARP**gamma, KERNEL, 0.001) ** (1 / gamma), tmp_path)
    result = restore(path, psf=psf)
    assert choices(result)["tone.gamma"] == gamma
    assert gain(result, path, SHARP) > 5


@pytest.mark.parametrize(("gamma", "lamps"), [(1, 0), (2.2, 0), (2.2, 8)])
def test_a_pair_tells_the_curve_by_how_its_frames_differ(gamma, lamps, tmp_path):
    light = scene(160) ** gamma
    light[30::50, 40::50] += lamps
    paths = [
        as_jpeg(frame.clip(0, 1) ** (1 / gamma), tmp_path, 85).rename(tmp_path / f"{number}.jpg")
        for number, frame in enumerate(pair(light, 0.0005))
    ]
    assert choices(restore(paths))["tone.gamma"] == gamma


def test_the_softness_of_a_lens_and_of_compression_is_left_alone(tmp_path):
    soft = ndimage.gaussian_filter(SHARP, 0.5)
    path = as_jpeg(soft, tmp_path)
    result = restore(path)
    assert gain(result, path, soft) > -0.5
    assert choices(result)["vetted.fallback"] or "unsure" in result.attrs["record"]["warnings"][0]


def test_compression_does_not_change_a_right_psf_but_a_turned_one_is_still_corrected(tmp_path):
    right, turned = (streak(degrees) for degrees in (10, 24))
    path = as_jpeg(blurred(SHARP, right, 0.001), tmp_path, quality=60)
    assert "correct" not in str(restore(path, psf=right).attrs["record"]["notices"])
    corrected, as_given = (
        gain(restore(path, psf=turned, overrides={"psf.enabled": on}), path, SHARP)
        for on in (True, False)
    )
    assert corrected > as_given + 1


def test_denoising_in_linear_light_keeps_the_shadows(tmp_path):
    dim = np.where(np.arange(224) < 150, 0.25 * SHARP, SHARP)
    path = as_jpeg(dim, tmp_path)
    result = restore(path, overrides={"tone.gamma": 2.2})
    assert choices(result)["vetted.fallback"]
    assert gain(result, path, dim) > -0.5
