import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from ome_zarr_models.v05.image import Image
from stacked import (
    MICROSCOPE,
    OPTICS,
    gain,
    save_stack,
    save_with_optics,
    specimen,
    widefield,
)
from unsmear.graphs.final_pass import FinalPass
from unsmear.pipeline import InputError, RunError, plan, restore
from unsmear.pipeline.outputs.store import levels

COUNTS, TRUTH = specimen()
QUICK = {"image.counts.iterations": 2}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_stack("stack.ome.tif", COUNTS)
    tifffile.imwrite("psf.tif", widefield())


def test_unnamed_pages_are_planes_and_the_result_is_a_stack(command):
    words = "--psf", "psf.tif", "--save-psf", "saved.tif", "--report", "page.html"
    assert command("restore", "stack.ome.tif", *words, "-o", "out.ome.tif").status == 0
    with tifffile.TiffFile("out.ome.tif") as file:
        assert file.series[0].axes == "ZYX"
        assert 'PhysicalSizeZ="0.3"' in file.ome_metadata
        sharp = file.asarray()
    assert gain(sharp, COUNTS, TRUTH) > 6
    assert_allclose(restore("stack.ome.tif", psf="saved.tif")["image"], sharp, atol=1)
    page = Path("page.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Before, in xz", "nm along z", "restored in 3-D"))


def test_the_optics_of_the_file_give_the_psf():
    counts, truth = specimen((10, 40, 40), radii=(9, 20, 20))
    save_with_optics("a.ome.tif", counts)
    result = restore("a.ome.tif")
    assert gain(result["image"].values, counts, truth) > 4
    assert not result.record["warnings"]
    assert result["psf"].dims == ("patch", "frame", "c", "dy", "dx")
    assert result["psf_3d"].dims == ("patch", "frame", "channel", "dz", "dy", "dx")


@pytest.mark.parametrize(
    ("stated", "words", "mended"),
    [
        ({"emission": 0.52}, 'emission is 0.52.*optics={"emission"', {"emission": 520}),
        ({"aperture": 1.4}, 'aperture 1.4 is above.*optics={"aperture"', {"aperture": 1}),
    ],
)
def test_optics_that_cannot_be_true_leave_the_stack_in_2d(stated, words, mended):
    save_with_optics("a.ome.tif", COUNTS, **stated)
    found = plan("a.ome.tif")
    assert found["graph"]["name"] == "single-frame"
    assert re.search(f"plane by plane.*{words}", found["warnings"][0])
    assert plan("a.ome.tif", optics=mended)["psf"]["basis"] == "optics"


def test_absent_optics_are_named_and_can_be_typed():
    (warning,) = plan("stack.ome.tif")["warnings"]
    assert all(
        f'"{name}": ...' in warning.partition("optics={")[2] for name in ("aperture", "emission")
    )
    assert "pixel_size" not in warning
    assert plan("stack.ome.tif", optics=OPTICS)["graph"]["name"] == "volume"


@pytest.mark.parametrize(
    "options", [{"psf": widefield()[5]}, {"graph": "richardson-lucy"}, {"each": "z"}]
)
def test_flat_psfs_and_flat_passes_restore_plane_by_plane(options):
    save_stack("two.ome.tif", COUNTS[:2])
    result = restore("two.ome.tif", **{"psf": "psf.tif"} | options)
    assert "psf_3d" not in result
    assert_allclose(result["psf"][0, 0, 1], widefield()[5] / widefield()[5].sum(), atol=0.02)


def test_a_psf_of_other_voxels_is_resampled_and_may_be_deeper_than_the_stack():
    voxel = 0.4, 0.06, 0.06
    save_stack("fine.ome.tif", MICROSCOPE.sampled(voxel, (8, 18, 18)), voxel=voxel)
    result = restore("stack.ome.tif", psf="fine.ome.tif", overrides=QUICK)
    assert any("resampled" in notice for notice in result.record["notices"])
    expected = widefield((10, 9, 9))
    assert_allclose(result["psf_3d"][0, 0, 0], expected, atol=0.08 * expected.max())


def test_each_channel_has_its_own_psf():
    point = np.zeros_like(widefield())
    point[5, 9, 9] = 1
    sharp = np.random.default_rng(0).poisson(TRUTH).astype(np.uint16)
    save_stack("two.ome.tif", np.stack([COUNTS, sharp]), "CZYX", Channel={"Name": ["a", "b"]})
    result = restore("two.ome.tif", psf=["psf.tif", point])
    stack = result["hyperstack"]
    assert stack.dims == ("channel", "z", "y", "x")
    assert gain(stack.sel(channel="a").values, COUNTS, TRUTH) > 6
    assert gain(stack.sel(channel="b").values, sharp, TRUTH) > -1
    assert_array_equal(result["image"].sel(c="b z3"), stack[1, 3])
    assert_allclose(stack["z"], 0.3 * np.arange(14))


def test_a_folder_of_planes_is_a_stack_with_axes():
    Path("planes").mkdir()
    for z, plane in enumerate(COUNTS):
        tifffile.imwrite(f"planes/{z}.tif", plane)
    options = {"psf": "psf.tif", "overrides": QUICK}
    expected = restore("stack.ome.tif", **options)["image"].values
    assert_array_equal(restore("planes", axes="zyx", **options)["image"], expected)


@pytest.mark.parametrize(("spacing", "depths"), [(0.12, [14, 7, 4]), (0.3, [14, 14, 7])])
def test_a_store_has_a_z_axis_and_a_pyramid_that_suits_its_voxels(monkeypatch, spacing, depths):
    monkeypatch.setattr(levels, "COARSEST", 12)
    save_stack("a.ome.tif", COUNTS, voxel=(spacing, 0.12, 0.12))
    options = {"psf": "psf.tif", "overrides": QUICK, "tile": 32}
    result = restore("a.ome.tif", "out.zarr", **options)
    xr.testing.assert_equal(result, restore("a.ome.tif", **options))
    group = zarr.open_group("out.zarr", mode="r")
    Image.from_zarr(group)
    assert group.attrs["unsmear"]["format"] == 2
    (scales,) = group.attrs["ome"]["multiscales"]
    assert [axis["name"] for axis in scales["axes"]] == list("czyx")
    assert [group[level["path"]].shape[1] for level in scales["datasets"]] == depths
    deep = 14 // depths[1]
    steps = scales["datasets"][1]["coordinateTransformations"][0]["scale"]
    assert steps == pytest.approx([1, deep * spacing, 0.24, 0.24])
    means = group["image"][0].reshape(-1, deep, 20, 2, 24, 2).mean((1, 3, 5))
    assert_allclose(group["1/image"][0], means, atol=0.51)
    assert plan("out.zarr", psf="out.zarr")["sizes"] == {"c": 1, "z": 14, "y": 40, "x": 48}


def test_a_stopped_run_resumes_exactly_though_a_tile_is_black(monkeypatch):
    counts = np.pad(COUNTS, [(0, 0), (0, 0), (48, 0)])
    options = {"psf": "psf.tif", "overrides": QUICK, "tile": 24, "axes": "zyx", "workers": 1}
    expected, done, original = restore(counts, **options), [], FinalPass.restore

    def failing(final, index):
        if len(done) == 7:
            raise ValueError("no power")
        done.append(index)
        return original(final, index)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="layer 0"):
        patch.setattr(FinalPass, "restore", failing)
        restore(counts, "out.zarr", **options)
    result = restore(counts, "out.zarr", **options)
    assert result.record["tiling"]["resumed"] == 7
    assert_array_equal(result["image"], expected["image"])


def test_a_psf_with_another_number_of_channels_is_refused():
    save_stack("three.ome.tif", np.stack([widefield()] * 3), "CZYX")
    with pytest.raises(InputError, match="3 channels, but the stack has 1"):
        plan("stack.ome.tif", psf="three.ome.tif")
