from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from ome_zarr_models.v05.image import Image
from scipy import ndimage
from stacked import gain, save_stack, specimen, widefield
from unsmear.graphs import time_lapse
from unsmear.pipeline import InputError, RunError, batch, open_store, plan, restore

WIDTHS = 1.2, 2.0, 1.5


def bell(width):
    return ndimage.gaussian_filter(np.pad([[1.0]], 7), width)


def stars(seed, width, strength=1):
    rng, scene = np.random.default_rng(seed), np.zeros((112, 112))
    places = np.mgrid[14:100:21, 14:100:21].reshape(2, -1) + rng.integers(-2, 3, (2, 25))
    scene[*places] = strength * rng.uniform(1e4, 3e4, 25)
    return rng.poisson(ndimage.gaussian_filter(scene, width) + 50).astype(np.uint16)


@pytest.fixture(autouse=True)
def film(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = np.stack([stars(t, width) for t, width in enumerate(WIDTHS)])
    tifffile.imwrite("film.tif", frames, imagej=True, metadata={"axes": "TYX", "finterval": 15})
    return frames


def width_of(kernel):
    return float(np.sqrt(1 / (2 * np.pi * kernel.max())))


def test_without_each_the_merging_is_told():
    assert 'each="t"' in plan("film.tif")["warnings"][0]
    assert not plan("film.tif", axes="tyx")["warnings"]


def test_a_fading_signal_keeps_its_intensities_and_its_time_axis(command):
    frames = np.stack([stars(0, 1.5, strength) for strength in (1, 0.5, 0.25)])
    tifffile.imwrite("a.tif", frames, imagej=True, metadata={"axes": "TYX", "finterval": 15})
    tifffile.imwrite("psf.tif", bell(1.5))
    words = "--psf", "psf.tif", "--each", "t", "--report", "a.html", "-o", "out.ome.tif"
    assert command("restore", "a.tif", *words).status == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        assert file.series[0].axes == "TYX"
        assert 'TimeIncrement="15' in file.ome_metadata
        sharp = file.asarray()
    assert_allclose((sharp - 50.0).sum((1, 2)), (frames - 50.0).sum((1, 2)), rtol=0.03)
    assert (sharp.max((1, 2)) > 2 * frames.max((1, 2))).all()
    lazy = restore("a.tif", "again.tif", psf="psf.tif", each="t")
    assert_array_equal(lazy["hyperstack"][:, 0], sharp)
    assert_allclose(lazy["t"], [0, 15, 30])


def test_each_time_point_gets_its_own_blur_and_a_stopped_run_keeps_those_it_found(monkeypatch):
    found, original = [], time_lapse._estimate_one

    def failing(shared, time):
        found.append(time)
        if len(found) == 3:
            raise RunError("no power")
        return original(shared, time)

    monkeypatch.setattr(time_lapse, "_estimate_one", failing)
    with pytest.raises(RunError):
        restore("film.tif", "out.zarr", each="t", workers=1)
    result = restore("film.tif", "out.zarr", each="t")
    assert len(found) == 4
    assert_allclose([width_of(k) for k in result["psf"].values[0, 0]], WIDTHS, atol=0.2)
    assert_array_equal(result["image"], restore("film.tif", each="t")["image"])
    with pytest.raises(InputError, match="share_psf=True"):
        restore("film.tif", each="t", save_psf="psf.tif")


def test_a_shared_blur_is_that_of_the_middle_time_point():
    kernels = restore("film.tif", each="t", share_psf=True)["psf"].values[0, 0]
    assert_allclose(list(map(width_of, kernels)), WIDTHS[1], rtol=0.1)


def test_separate_files_are_time_points_also_in_a_job_list(film):
    for t, frame in enumerate(film):
        tifffile.imwrite(f"t{t}.tif", frame)
    tifffile.imwrite("psf.tif", bell(1.2))
    Path("jobs.csv").write_text("name,frames,psf,each\na,t*.tif,psf.tif,t\n")
    assert batch("jobs.csv", "out", format="zarr")["counts"]["done"] == 1
    expected = restore("film.tif", psf="psf.tif", each="t")["image"]
    assert_array_equal(open_store("out/a.zarr")["image"], expected)


def test_a_time_lapse_of_stacks_with_two_channels_has_five_axes():
    counts, truth = np.moveaxis([specimen((8, 24, 28), seed) for seed in range(4)], 1, 0)
    counts, truth = (a.reshape(2, 2, *a.shape[1:]) for a in (counts.astype(np.uint16), truth))
    save_stack("a.ome.tif", counts, "TCZYX", TimeIncrement=2.5, Channel={"Name": ["a", "b"]})
    result = restore("a.ome.tif", "out.zarr", psf=widefield(), each="t")
    group = zarr.open_group("out.zarr", mode="r")
    Image.from_zarr(group)
    (scales,) = group.attrs["ome"]["multiscales"]
    steps = scales["datasets"][0]["coordinateTransformations"][0]["scale"]
    assert steps == pytest.approx([2.5, 1, 0.3, 0.12, 0.12])
    assert_array_equal(result["hyperstack"], group["image"][:])
    for place in np.ndindex(2, 2):
        assert gain(group["image"][place], counts[place], truth[place]) > 3
    again = restore("a.ome.tif", "out.ome.tif", psf=widefield(), each="t")
    xr.testing.assert_equal(again, result)


def test_a_colour_film_keeps_each_frame_s_alpha(film):
    frames = np.stack([film] * 3 + [film[::-1] | 1], -1)
    result = restore(frames, "out.zarr", psf=bell(1.2), axes="tyxs", each="t")
    assert_array_equal(result["hyperstack"].sel(channel="alpha"), frames[..., 3])
    assert result["psf"].values[0, 0, 3::4].max((1, 2)).tolist() == [1, 1, 1]


def test_ten_million_time_points_are_refused_by_the_limit(command):
    zarr.create_array("long.zarr", shape=(10**7, 32, 32), chunks=(1000, 32, 32), dtype="u2")
    ending = command("plan", "long.zarr", "--axes", "tyx", "--each", "t")
    assert ending.status == 2
    assert "10,000,000 time points; the limit is 1,000,000" in ending.err
