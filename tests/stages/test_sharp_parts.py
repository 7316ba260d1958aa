"""Pictures that are blurred only in part: sharp parts are kept, and blurred ones pointed out."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from shaken import blurred, psnr, scene, shake, streak
from stage_calls import loaded, run, window_of
from unsmear.pipeline import restore
from unsmear.stages.final.sharp_parts import reach, sharp_share
from unsmear.stages.model import Observation, Psfs, label_psfs, stage
from unsmear.stages.model.psf_estimate import Origin
from unsmear.stages.select.blurred_part import blurred_part

SUBJECT, CORE, GROUND = np.s_[40:110, 110:180], np.s_[45:105, 115:175], np.s_[12:-12, 12:60]
NOISE = 0.003


def panned(kernel, seed=0):
    """A sharp subject before a blurred ground, and the scene."""
    truth = scene(160, 200, seed)
    frame = blurred(truth, kernel, NOISE, seed)
    frame[SUBJECT] = blurred(truth, np.ones((1, 1)), NOISE, seed)[SUBJECT]
    return frame, truth


def estimated(frame, **more):
    window = window_of(frame[None, None], NOISE, **more)
    return window.assign(psf_origin=("c", [Origin.SEARCHED]), model_error=("frame", [0.009]))


def share_of(window, kernel):
    return sharp_share(Observation.of(window, False), kernel[None, None])


@pytest.mark.parametrize("kernel", [streak(20), shake(3, 13, 19)])
def test_a_sharp_subject_is_kept_and_its_ground_restored(kernel):
    frame, truth = panned(kernel)
    ports = {"frames": estimated(frame), "psf": label_psfs(kernel[None, None, None])}
    kept, plain = (run("deconvolve", ports, keep_sharp=keep)[0] for keep in (True, False))
    before, after, unguarded = (
        psnr(np.asarray(p)[CORE], truth[CORE]) for p in (frame, kept, plain)
    )
    assert after > before - 1 > unguarded + 10
    assert_array_equal(kept[GROUND], plain[GROUND])
    assert (
        kept["strength"].values[CORE].mean() < 0.05 and kept["strength"].values[GROUND].min() == 1
    )


@pytest.mark.parametrize("seed", range(5))
def test_an_inexact_psf_holes_and_lights_are_not_taken_for_sharp_parts(seed):
    light = scene(160, seed=seed)
    light[30:34, 100:104] = 30
    frame, known = blurred(light, streak(30), NOISE, seed).clip(0, 1), np.ones((160, 160), bool)
    frame[100:120, 40:60] = known[100:120, 40:60] = 0
    assert share_of(estimated(frame, known=known, ceiling=0.99), streak(35)).mean() < 0.01


def test_thin_saturated_streaks_at_night_are_not_taken_for_sharp_parts():
    light, kernel = 0.1 * scene(160), shake(3, 13, 19)
    light[30::50, 30::50] = 300
    frame = blurred(light, kernel, NOISE).clip(0, 1)
    assert not share_of(estimated(frame, ceiling=0.99), kernel).any()


def test_the_answer_depends_only_on_pixels_within_the_reach():
    window, margin = estimated(panned(streak(20))[0]), reach(streak(20))
    whole, part = (share_of(w, streak(20)) for w in (window, window.isel(x=slice(37, None))))
    assert 0 < whole[:, 37 + margin :].mean() < 1
    assert_allclose(part[:, margin:], whole[:, 37 + margin :], atol=1e-3)


def with_moving_part(seed):
    frame, box = blurred(scene(200, 260, seed), np.ones((1, 1)), NOISE), np.s_[70:190, 30:170]
    frame[box] = blurred(scene(200, 260, seed + 9), streak(50 * seed), NOISE)[box]
    return frame.astype("f4")


@pytest.mark.parametrize("seed", range(3))
def test_a_blurred_part_is_found_only_beside_a_sharp_one(seed):
    rows, columns = blurred_part(loaded(with_moving_part(seed)[None]))
    assert_allclose(
        [rows.start, rows.stop, columns.start, columns.stop], [70, 190, 30, 170], atol=24
    )
    for kernel in np.ones((1, 1)), streak(50 * seed):
        assert not blurred_part(loaded(blurred(scene(200, 260, seed), kernel, NOISE)[None]))


@stage("no-blur")
def no_blur(psf: Psfs) -> Psfs:
    """Find no blur."""
    return label_psfs(np.ones((1, 1, 1, 1, 1)))


def test_the_message_gives_a_rectangle_that_can_be_used(desk):
    frame = with_moving_part(0)
    options = {"graph": "toy.toml", "overrides": {"psf.use": "no-blur"}}
    warnings = " ".join(restore(frame, **options).attrs["record"]["warnings"])
    (within,) = re.findall(r'part of the picture looks blurred.*within="([\d:,]+)"', warnings)
    assert "part of" not in " ".join(
        restore(frame, within=within, **options).attrs["record"]["warnings"]
    )
