"""The trial of the final pass that warns of a bad result."""

import numpy as np
import pytest
from scipy import ndimage
from shaken import blurred, scene, shake
from unsmear.pipeline import restore
from unsmear.stages.scores.artefacts import artefacts

SHARP, KERNEL = scene(128), shake(4, 11, 17)
SHARP[:48] = 0.6
FRAME = blurred(SHARP, KERNEL, 0.01)
AS_GIVEN = {"psf.enabled": False}


def test_a_good_result_is_within_the_limits():
    record = restore(FRAME, psf=KERNEL, workers=1, overrides=AS_GIVEN).attrs["record"]
    assert record["check"]["noise_gain"] < 1 and not record["warnings"]


def test_amplified_noise_is_warned_of_and_shown_in_the_report(tmp_path):
    too_low = AS_GIVEN | {"frames.noise": 0.002, "weighted.model_error": 0}
    result = restore(FRAME, psf=KERNEL, workers=1, overrides=too_low, report=tmp_path / "r.html")
    record, sky = result.attrs["record"], np.s_[..., 8:32, :]
    assert "the noise in flat areas grows" in record["warnings"][-1]
    grown = result["image"].values[sky].std() / FRAME[sky].std()
    assert record["check"]["noise_gain"] == pytest.approx(grown, rel=0.25)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"{record['check']['noise_gain']:.1f} times the input" in page


def test_overshoot_and_impossible_values_of_known_size():
    step = np.tile(np.repeat([0.3, 0.7], 32), (64, 1))
    frame, known = ndimage.uniform_filter1d(step, 5), np.ones(step.shape, bool)
    assert artefacts(frame, step, known, 5, (0, 1))[1:] == pytest.approx((0, 0), abs=1e-9)
    ringing = step.copy()
    ringing[:, 28], ringing[:, 35] = 0, 1.3
    found = artefacts(frame, ringing, known, 5, (0, 1))
    assert found.overshoot == pytest.approx(0.3 * np.sqrt(2 / 64) / frame.std())
    assert found.out_of_range == 2 / 64
