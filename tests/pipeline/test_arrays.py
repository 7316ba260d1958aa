"""`deconvolve` and `estimate_psf`: an array comes back as it went in."""

import logging

import dask
import dask.array as da
import numpy as np
import pytest
import toys
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from unsmear import InputError, deconvolve, estimate_psf, plan, restore
from unsmear.pipeline.options import ARRAY_OPTIONS, BATCH_OPTIONS

BOX = np.full((3, 3), 1 / 9)
PSF = ndimage.gaussian_filter(np.pad([[1.0]], 5), 1.4)
PSF_3D = ndimage.gaussian_filter(np.pad([[[1.0]]], 3), 1)
SMOOTHING = {
    "frames": {"use": "load", "bad_pixels": False},
    "psf": {"use": "given-psf"},
    "image": {"use": "toy-smooth", "inputs": {"frames": "frames", "psf": "psf"}},
}
"""A graph that blurs once more, so that SciPy gives the answer for any layout."""


def squares(shape, seed=0):
    """A scene, and its noisy recording through PSF."""
    rng = np.random.default_rng(seed)
    scene = rng.uniform(0.2, 0.8, (shape[0] // 8, shape[1] // 8)).repeat(8, 0).repeat(8, 1)
    return scene, (ndimage.convolve(scene, PSF) + rng.normal(0, 0.003, shape)).astype("f4")


def spots(shape=(10, 32, 40), seed=0):
    rng = np.random.default_rng(seed)
    scene = 20 + ndimage.gaussian_filter(2e4 * (rng.random(shape) < 0.004), 0.7)
    return scene, rng.poisson(ndimage.convolve(scene, PSF_3D)).astype("f4")


def smoothed(pixels, axes):
    return ndimage.uniform_filter(pixels.astype(float), [3 if a in "yx" else 1 for a in axes])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("shape", "axes", "named"),
    [
        ((40, 50), "yx", False),
        ((40, 50, 3), "yxs", False),
        ((40, 50, 1), "yxc", False),
        ((3, 40, 50), "cyx", False),
        ((7, 20, 24), "tyx", False),
        ((2, 20, 24, 3), "tyxs", False),
        ((1, 1, 40, 50), "tcyx", False),
        ((50, 2, 40), "xcy", True),
        ((3, 40, 2, 50), "zycx", True),
        ((40, 50, 2, 3), "yxts", True),
        ((2, 3, 2, 20, 24), "tzcyx", True),
    ],
)
def test_the_axes_keep_their_order(shape, axes, named, lazy):
    pixels = toys.picture(shape)
    given = da.from_array(pixels, 17) if lazy else pixels
    result = deconvolve(given, BOX, graph=SMOOTHING, axes=axes if named else None, tile=16)
    assert type(result) is type(given) and result.dtype == pixels.dtype
    assert_allclose(np.asarray(result), smoothed(pixels, axes), atol=0.6)


@pytest.mark.parametrize("dtype", ["?", "u1", "<i2", ">u2", "i8", "f2", ">f4", "f8"])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_sample_type_is_kept(dtype, lazy):
    levels = toys.picture((40, 100)) // 300 - 100 * ("i" in dtype)
    pixels = (levels > 100 if dtype == "?" else levels.astype("i2")).astype(dtype)[::-1, ::2]
    pixels.flags.writeable = False
    result = deconvolve(da.from_array(pixels) if lazy else pixels, BOX, graph=SMOOTHING)
    assert result.dtype == np.asarray(result).dtype == pixels.dtype
    assert_allclose(np.asarray(result).astype(float), smoothed(pixels, "yx"), atol=0.51)


def test_alpha_is_carried_and_the_type_may_be_chosen():
    pixels = (toys.picture((40, 50, 4)) // 256).astype("u1")
    result = deconvolve(pixels, BOX, graph=SMOOTHING)
    assert_array_equal(result[..., 3], pixels[..., 3])
    assert result.flags.c_contiguous and result.flags.writeable
    exact = deconvolve(pixels[..., 0], BOX, graph=SMOOTHING, dtype="float32")
    assert_allclose(exact, smoothed(pixels[..., 0], "yx"), atol=1e-3)


def test_missing_pixels_stay_missing_and_do_not_spread():
    scene, frame = squares((64, 64))
    hole = np.zeros(frame.shape, bool)
    hole[20:26, 30:40] = True
    result = deconvolve(np.where(hole, np.nan, frame), PSF)
    assert_array_equal(np.isnan(result), hole)
    assert np.std((result - scene)[~hole]) < 0.7 * np.std(frame - scene)


def test_infinite_and_masked_pixels_are_missing_too():
    _, frame = squares((64, 64))
    hole = frame > 0.7
    result = deconvolve(np.where(hole, np.nan, frame), PSF)
    assert_array_equal(
        deconvolve(np.where(hole, np.inf, frame), PSF), np.where(hole, np.inf, result)
    )
    masked = np.ma.array(np.where(hole, 9999, frame * 1000).astype("i2"), mask=hole)
    kept = deconvolve(masked, PSF)
    assert kept.dtype == masked.dtype and (kept.data[hole] == 9999).all()
    assert_array_equal(kept.mask, hole)
    assert np.std(kept / 1000 - result) < 0.005
    lazy = deconvolve(da.from_array(masked, 20, asarray=False), PSF).compute()
    assert_array_equal(lazy.mask, hole)
    assert_array_equal(lazy.data, kept.data)


@pytest.mark.parametrize("lazy", [False, True])
def test_an_xarray_keeps_its_labels(lazy):
    pixels = toys.picture((2, 40, 50, 2))
    labels = {
        "time": np.array(["2020-01-01", "2020-02-01"], "M8[ns]"),
        "lat": ("lat", np.linspace(50, 40, 40), {"units": "degrees_north"}),
        "band": ["nir", "red"],
        "height": (("lat", "lon"), pixels[0, ..., 0] / 7),
        "site": "north",
    }
    given = xr.DataArray(pixels, labels, ("time", "lat", "lon", "band"), "scan", {"sensor": "a"})
    result = deconvolve(given.chunk(lat=13) if lazy else given, BOX, graph=SMOOTHING)
    assert bool(result.chunks) == lazy
    xr.testing.assert_identical(result.copy(data=pixels), given)
    assert_allclose(result, smoothed(pixels, "tyxc"), atol=0.6)
    part = deconvolve(given.chunk() if lazy else given, BOX, graph=SMOOTHING, region="5:9,20:")
    xr.testing.assert_identical(part, result[:, 5:9, 20:])


def test_an_unknown_dimension_is_restored_part_by_part_and_a_psf_may_be_a_list(caplog):
    given = xr.DataArray(toys.picture((2, 5, 20, 24)), dims=("channel", "well", "y", "x"))
    deconvolve(given, BOX, graph=SMOOTHING, each="t")
    assert not caplog.text
    with caplog.at_level(logging.WARNING, "unsmear"):
        result = deconvolve(given, [[1, 1, 1]] * 3, graph=SMOOTHING)
    assert_allclose(result, smoothed(given.values, "ctyx"), atol=0.6)
    assert "each of the 5 pictures" in caplog.text


def test_three_axes_with_a_3d_psf_are_a_stack():
    scene, stack = spots()
    result = deconvolve(stack, PSF_3D)
    assert np.std(result - scene) < 0.7 * np.std(stack - scene)
    assert_array_equal(restore(stack, psf=PSF_3D)["hyperstack"][0], result)
    assert_allclose(deconvolve(da.from_array(stack, (3, 20, 20)), PSF_3D), result, rtol=1e-4)


def test_a_list_holds_frames_of_one_scene():
    scene, first = squares((64, 64))
    second = first + np.random.default_rng(1).normal(0, 0.003, first.shape).astype("f4")
    result = deconvolve([first, second], [PSF, PSF])
    assert_array_equal(result, restore([first, second], psf=[PSF, PSF])["image"][0])
    assert np.std(result - scene) < 0.7 * np.std(first - scene)
    assert_array_equal(deconvolve([da.from_array(first, 32), second], [PSF, PSF]), result)


def test_the_estimated_psf_is_the_one_that_restore_uses():
    graph = {"extends": "sroubek2012", "psf": {"iterations": 2}}
    frames = [toys.smoothed(toys.picture((48, 48)), size) for size in ((1, 3), (3, 1))]
    psfs = estimate_psf(frames, graph=graph, psf_size=5)
    assert_allclose(psfs.sum((1, 2)), 1, rtol=1e-5)
    assert_array_equal(psfs, restore(frames, graph=graph, psf_size=5)["psf"][0, :, 0])
    assert deconvolve(frames, psfs).shape == (48, 48)
    optics = {"aperture": 0.8, "immersion_index": 1, "emission": 520}
    volume = estimate_psf(spots()[1], optics=optics | {"pixel_size": 0.2, "plane_spacing": 1})
    assert volume.ndim == 3 and volume.argmax() == volume.size // 2


def counted(block, loads, number=0):
    def load():
        loads.append(number)
        return block

    return da.from_delayed(dask.delayed(load, pure=False)(), block.shape, block.dtype)


def test_one_chunk_is_computed_once_to_estimate_and_once_to_restore():
    (_, frame), loads = squares((128, 128)), []
    result = deconvolve(counted(frame, loads), PSF)
    assert len(loads) == 1
    assert_array_equal(result, deconvolve(frame, PSF))
    assert len(loads) == 2
    restore(counted(frame, loads), psf=PSF)
    assert len(loads) == 3


def test_a_tile_computes_only_the_chunks_under_it(events):
    block, loads = toys.picture((64, 64)), []
    rows = [[counted(block, loads, (y, x)) for x in range(6)] for y in range(6)]
    result = deconvolve(da.block(rows), BOX, graph=SMOOTHING, tile=64)
    assert not events
    loads.clear()
    result[:10, :10].compute()
    assert sorted(loads) == [(0, 0), (0, 1), (1, 0), (1, 1)] and len(events) == 1


def test_a_dask_array_equals_the_store(tmp_path):
    _, frame = squares((160, 200))
    stored = restore(frame, tmp_path / "sharp.zarr", psf=PSF, tile=96)["image"][0].values
    uneven = da.from_array(frame, ((1, 70, 0, 89), (150, 50)))
    assert_array_equal(deconvolve(uneven, PSF, tile=96).compute(scheduler="threads"), stored)


def test_a_rewritten_store_is_measured_again(tmp_path):
    _, frame = squares((64, 64))
    store = zarr.create_array(tmp_path / "a.zarr", data=frame)
    lazy = da.from_zarr(store)
    deconvolve(lazy, PSF)
    store[:] = brighter = 50 * frame[::-1]
    assert_array_equal(deconvolve(lazy, PSF), deconvolve(brighter, PSF))


def test_a_lazy_result_warns_of_light_that_is_cut_off(caplog):
    graph = SMOOTHING | {"image": SMOOTHING["image"] | {"gain": 3}}
    result = deconvolve(da.from_array(toys.picture()), BOX, graph=graph, tile=32)
    with caplog.at_level(logging.WARNING, "unsmear"):
        result.compute(scheduler="sync")
    assert caplog.text.count('add dtype="float32"') == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"image": "scan.tif"}, "`image` must be a NumPy, Dask or xarray array, not a str"),
        ({"image": np.zeros((2, 9, 30, 30))}, r"`image` has the shape \(2, 9, 30, 30\), so `axes`"),
        ({"image": np.zeros(30)}, "`image` has the shape .* rows and columns"),
        ({"image": np.zeros((30, 30), complex)}, "`image` .* real numbers"),
        ({"image": np.zeros((0, 30))}, "`image` "),
        ({"image": np.full((30, 30), np.nan)}, "`image`: every pixel"),
        ({"psf": PSF_3D}, "`psf` .* Give a 2-D PSF"),
        ({"psf": np.ones((99, 99))}, "`psf` .* is larger than the picture"),
        ({"psf": 3.5}, "`psf` .* array"),
        ({"psf": np.ones(5)}, "`psf` .* rows and columns"),
        ({"strength": 3}, "`strength` must be a number from 0 to 2, not 3"),
        ({"strength": "high"}, "`strength` must be a number from 0 to 2"),
        ({"strength": np.nan}, "`strength` must be a number from 0 to 2"),
        ({"axes": "abc"}, "`axes` .* The letters are"),
        ({"axes": 0}, "`axes` must be text"),
        ({"dtype": "text"}, "`dtype` .* Valid names"),
        ({"overrides": 3}, "`overrides` must be a mapping"),
        ({"optics": 1.4}, "`optics`"),
        ({"graph": 1}, "`graph` must be"),
        ({"workers": 0}, "`workers`"),
    ],
)
def test_a_bad_argument_is_named_in_one_line(arguments, words):
    with pytest.raises(InputError, match=words) as caught:
        deconvolve(**{"image": toys.picture(), "psf": BOX} | arguments)
    assert "\n" not in str(caught.value) and "--" not in str(caught.value)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (3, 3, 3)])
def test_a_tiny_array_comes_back_with_a_warning(shape, caplog):
    assert deconvolve(toys.picture(shape)).shape == shape and "too small" in caplog.text


def test_a_lazy_array_takes_within():
    _, frame = squares((64, 64))
    result = deconvolve(da.from_array(frame, 20), PSF, within="16:48,8:56").compute()
    assert_array_equal(result, deconvolve(frame, PSF, within="16:48,8:56"))
    assert_array_equal(result[:16], frame[:16])
    assert (result[16:48] != frame[16:48]).any()


def test_deconvolve_takes_every_option_that_an_array_can_use():
    assert set(BATCH_OPTIONS) - set(ARRAY_OPTIONS) == {"psf", "overwrite", "cluster"}


@pytest.mark.parametrize("axes", ["cyx", "tyxc"])
def test_a_psf_for_each_channel_makes_no_stack(axes):
    pixels = toys.picture({"cyx": (2, 40, 50), "tyxc": (5, 20, 24, 2)}[axes])
    kernels = np.stack([BOX, np.pad([[1.0]], 1)])
    result = deconvolve(pixels, kernels, overrides={"psf.enabled": False})
    named = deconvolve(pixels, kernels, axes=axes, overrides={"psf.enabled": False})
    assert_array_equal(result, named)


def test_restore_takes_colour_pictures_as_frames_whatever_their_psfs():
    frames = (toys.picture((2, 40, 50, 3)) // 256).astype("u1")
    found = plan(frames, psf=np.stack([BOX, BOX]))
    assert found["sizes"] == {"c": 3, "y": 40, "x": 50} and len(found["frames"]) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learned": "no"}, "`learned` must be True, False or None"),
        ({"within": True}, "`within` is a bool"),
        ({"mask": np.ones((3, 3))}, "The mask, `mask`, is 3 × 3"),
        ({"within": np.eye(40).tolist()}, "^`within` takes rows and columns.{,400}$"),
        ({"strength": 2, "overrides": {"image.strength": 1.5}}, "strength=2 multiplies"),
        ({"image": ["a.png", "b.png"]}, r"restore\(\) takes files"),
    ],
)
def test_a_wrong_argument_is_named(options, words):
    with pytest.raises(InputError, match=words):
        deconvolve(**{"image": toys.picture((40, 40)), "psf": BOX} | options)


def test_all_missing_optics_are_named_in_one_argument():
    found = plan(spots()[1], optics={"aperture": 1.3, "emission": 520, "pixel_size": 0.1})
    assert 'optics={"immersion_index": ..., "plane_spacing": ...}' in found["warnings"][0]
