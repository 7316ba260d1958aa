"""One compressed photograph: its tone curve, and a softness that is no blur."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from shaken import blurred, psnr, scene, shake
from stage_calls import choices
from unsmear.pipeline import restore

SHARP, KERNEL = scene(224), shake(4, 13, 21)


def as_jpeg(picture, folder):
    Image.fromarray((255 * picture).round().astype("u1")).save(folder / "photo.jpg", quality=88)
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


def test_the_softness_of_a_lens_and_of_compression_is_left_alone(tmp_path):
    soft = ndimage.gaussian_filter(SHARP, 0.7)
    path = as_jpeg(soft, tmp_path)
    result = restore(path)
    assert gain(result, path, soft) > -0.5
    assert "no clear blur" in " ".join(result.attrs["record"]["notices"])
