"""Pictures that are valid but unusual are restored, or the trouble is named."""

import numpy as np
import pytest
import xarray as xr
from shaken import pair, psnr, scene, shake
from stage_calls import loaded
from unsmear.pipeline import InputError, restore

SHARP = scene(72)
FIRST, SECOND = (frame.astype(np.float32) for frame in pair(SHARP))
PSFS = [shake(1), shake(2)]


def whole(picture, top, dtype):
    return np.rint(picture.clip(0, 1) * top).astype(dtype)


def scattered(share):
    return np.random.default_rng(0).random(SHARP.shape) < share


def warnings_of(result):
    return " ".join(result.attrs["record"]["warnings"])


@pytest.mark.parametrize(
    ("frames", "top"),
    [([whole(FIRST, 255, "u1"), SECOND], 255), ([FIRST, whole(SECOND, 300, "u2")], 1)],
)
def test_floats_and_whole_numbers_are_merged(frames, top):
    result = restore(frames, psf=PSFS)
    assert not warnings_of(result)
    assert psnr(result.image.values / top, SHARP, 6) > 32


@pytest.mark.parametrize("rows", [1, 10, 50])
@pytest.mark.parametrize("mark", [-3.4e38, 1e20, 9.97e36])
def test_a_no_data_mark_counts_as_missing(mark, rows):
    marked, missing = 200 * FIRST, 200 * FIRST
    marked[:rows], missing[:rows] = mark, np.nan
    found, expected = (loaded(p).read(0, slice(0, 72), slice(0, 72)) for p in (marked, missing))
    assert np.array_equal(found[1], expected[1])
    assert np.allclose(found[0], expected[0], atol=1e-5)


def test_huge_units_are_not_taken_for_no_data():
    assert loaded(1e30 * FIRST).read(0, slice(0, 72), slice(0, 72))[1].all()


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_scattered_gaps_do_not_hide_the_noise(share):
    result = restore(FIRST, psf=PSFS[0], mask=scattered(share))
    assert psnr(result.image.values, SHARP, 6) > 24


def test_scattered_gaps_do_not_cost_a_frame():
    assert not warnings_of(restore([FIRST, SECOND], psf=PSFS, mask=scattered(0.6)))


def test_a_channel_that_is_clipped_all_over_does_not_hide_the_blur():
    frames = [whole(np.dstack([f * 0 + 1, f, f]), 255, "u1") for f in (FIRST, SECOND)]
    assert psnr(restore(frames).image.values[1] / 255, SHARP, 6) > psnr(FIRST, SHARP, 6) + 5


def test_a_blank_first_frame_is_named_as_the_cause():
    assert "which is blank" in warnings_of(restore([0 * FIRST, FIRST], psf=PSFS))


@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray])
def test_booleans_stay_between_zero_and_one(wrap):
    assert restore(wrap(FIRST > 0.5), psf=PSFS[0]).image.values.max() == 1


def test_a_gamma_does_not_erase_negative_samples_silently():
    options = {"psf": PSFS[0], "overrides": {"tone.gamma": 2.2}}
    assert "negative" in warnings_of(restore(FIRST - 0.4, **options))
    with pytest.raises(InputError, match="negative"):
        restore(FIRST - 2, **options)


@pytest.mark.parametrize("graph", ["known-psf", "ji2012"])
def test_a_frame_that_is_left_out_has_no_say(graph):
    alone = restore(FIRST, psf=PSFS[0], graph=graph)
    among = restore([FIRST, scene(72, seed=5).astype("f4")], psf=PSFS, graph=graph)
    assert "left out" in warnings_of(among)
    assert np.allclose(among.image, alone.image, atol=1e-4)
    assert among.attrs["record"]["psf"]["frames"] == [0]
