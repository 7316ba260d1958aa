"""Channels that are copied, and what is said of values beyond the sample type."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from shaken import blurred, scene, shake
from stacked import OPTICS as LENS
from stacked import gain, specimen, widefield
from unsmear.pipeline import plan, restore

OPTICS = LENS | {"pixel_size": 0.12, "plane_spacing": 0.3}
COUNTS, TRUTH = specimen((8, 32, 32))
BRIGHT_FIELD = np.random.default_rng(0).poisson(3000, COUNTS.shape).astype(COUNTS.dtype)


def stack(*names):
    pixels = np.stack([BRIGHT_FIELD, COUNTS])
    return xr.DataArray(pixels, {"c": list(names)}, ("c", "z", "y", "x"))


@pytest.mark.parametrize("given", [{"optics": OPTICS}, {"psf": widefield()}])
def test_transmitted_light_is_copied_and_named_while_the_rest_goes_in_3d(given):
    result = restore(stack("DIC", "GFP"), **given)
    copied, restored = result.hyperstack.values
    assert_array_equal(copied, BRIGHT_FIELD)
    assert "psf_3d" in result and gain(restored, COUNTS, TRUTH) > 1
    alone = restore(COUNTS, axes="zyx", **given).hyperstack.values[0]
    assert gain(restored, COUNTS, TRUTH) == pytest.approx(gain(alone, COUNTS, TRUTH), abs=0.2)
    assert "channel 1, DIC, is copied" in " ".join(result.attrs["record"]["notices"])


def test_it_is_copied_in_each_plane_too():
    optics = OPTICS | {"microscope": ["transmitted", "widefield"]}
    copied, restored = restore(stack("a", "b")[:, :2], optics=optics, each="z").hyperstack.values
    assert_array_equal(copied, BRIGHT_FIELD[:2])
    assert (restored != COUNTS[:2]).mean() > 0.5


@pytest.mark.parametrize("peak", [3_000, 30_000])
def test_the_plan_and_the_start_tell_of_peaks_that_will_not_fit(peak):
    counts = (COUNTS * (peak / COUNTS.max())).astype("u2")
    options = {"psf": widefield(), "axes": "zyx"}
    record = restore(counts, **options).attrs["record"]
    foretold = [w for w in plan(counts, **options)["warnings"] if "will probably exceed" in w]
    assert bool(foretold) == (record["pixels"]["cut_off"] > 1) == (peak == 30_000)
    assert record["warnings"][: len(foretold)] == foretold
    assert not plan(counts, dtype="float32", **options)["warnings"]


def test_a_hot_pixel_is_no_peak():
    counts = COUNTS.copy()
    counts[3, 5, 5] = 65_000
    assert not plan(counts, psf=widefield(), axes="zyx")["warnings"]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_few_values_past_white_in_a_photograph_get_no_advice(channels):
    light = scene(96)
    light[40:43, 40:43] = 2
    frame = (255 * blurred(light, shake(1)).clip(0, 1)).round().astype("u1")
    record = restore(np.dstack([frame] * channels).squeeze(), psf=shake(1)).attrs["record"]
    assert record["pixels"]["cut_off"]
    assert "float32" not in " ".join(record["notices"] + record["warnings"])
