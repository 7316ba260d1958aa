import numpy as np
import pytest
from scipy import ndimage
from shaken import BEND, HOOK, cartoon, frames_of, polyline, psnr
from stage_calls import final_pass, window_of
from unsmear.stages.operators.framelets import analyse, synthesise

FILTERS = np.array([[1, 2, 1], [np.sqrt(2), 0, -np.sqrt(2)], [-1, 2, -1]]) / 4


@pytest.fixture
def picture():
    return np.random.default_rng(0).standard_normal((17, 24), np.float32)


def test_bands_are_convolutions_with_the_b_spline_filters(picture):
    expected = [
        ndimage.convolve(picture, np.outer(down, across), mode="wrap")
        for down in FILTERS
        for across in FILTERS
    ]
    assert analyse(picture, 1) == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_framelets_are_tight_and_synthesis_is_the_adjoint(picture, levels):
    bands = analyse(picture, levels)
    assert synthesise(bands) == pytest.approx(picture, abs=1e-5)
    assert np.linalg.norm(bands) == pytest.approx(np.linalg.norm(picture), rel=1e-5)
    other = np.random.default_rng(1).standard_normal(bands.shape, np.float32)
    assert np.vdot(bands, other) == pytest.approx(np.vdot(picture, synthesise(other)), abs=1e-3)


def test_ringing_and_residual_terms_each_help_with_a_wrong_psf():
    true, given = polyline((0, -6), (0, 6), size=15), polyline((-1, -7), (1, 7), size=15)
    frames, truth = frames_of(cartoon(110), [true], 0.002)

    def score(**terms):
        window = window_of(frames, 0.002)
        return psnr(final_pass("robust-deconvolve", window, [given], weight=5e-4, **terms), truth)

    plain = score(ringing=1e6, residual=1e6)
    assert score(residual=1e6) > plain + 0.2
    assert score(ringing=1e6) > plain + 0.2
    assert score() > plain + 0.5


def test_colour_frames_are_restored_up_to_the_border_and_a_hole_has_no_say():
    frames, truth = frames_of(cartoon(72, 3), [HOOK, BEND], 0.002)
    known = np.ones((2, 64, 64), bool)
    known[1, 20:40, :30] = False
    frames[1, :, 20:40, :30] = 1
    restored = final_pass("robust-deconvolve", window_of(frames, 0.002, known), [HOOK, BEND])
    assert psnr(restored, truth) > psnr(frames[0], truth) + 6
    assert psnr(restored[:, :3], truth[:, :3]) > psnr(frames[0, :, :3], truth[:, :3]) + 5
