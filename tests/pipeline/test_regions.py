import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
from numpy.testing import assert_array_equal
from scipy import ndimage
from stacked import save_stack, specimen, widefield
from unsmear.pipeline import InputError, restore
from unsmear.stages import label_psfs

BOX = np.s_[50:131, 70:150]


@pytest.mark.parametrize("out", [None, "crop.ome.tif", "crop.zarr"])
def test_a_region_is_that_part_of_the_whole_run(desk, out):
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 4), 1)
    scan = ndimage.gaussian_filter(toys.picture((150, 200)), 1)
    save_stack("a.ome.tif", scan, "YX")
    options = {"psf": psf, "tile": 64}
    whole = restore("a.ome.tif", **options)["image"][:, *BOX]
    crop = restore("a.ome.tif", out, region=BOX, report="page.html", **options)
    assert_array_equal(crop["image"], whole)
    np.testing.assert_allclose(crop["x"], whole["x"])


def test_only_its_tiles_are_restored_and_the_whole_run_reuses_its_estimates(
    desk, command, monkeypatch
):
    events = []
    monkeypatch.setattr(toys, "spy", lambda event, *_: events.append(event))
    words = "restore", "scan.tif", "--graph", "toy.toml", "--tile", 32
    assert command(*words, "--region", "30:40,:10", "-o", "crop.tif").status == 0
    assert events.count("tile") == 2
    assert set(events) > {"tile"}
    events.clear()
    assert "an earlier run measured" in command(*words, "-o", "whole.tif").err
    assert set(events) == {"tile"}
    assert_array_equal(tifffile.imread("crop.tif"), tifffile.imread("whole.tif")[30:40, :10])
    tifffile.imwrite("scan.tif", desk[::-1])
    assert "an earlier run measured" not in command(*words, "-o", "other.tif").err


@pytest.mark.parametrize("harm", ["truncated", "overwritten", "unwritable", "off"])
def test_a_cache_that_is_of_no_use_only_costs_time(desk, events, monkeypatch, harm):
    monkeypatch.setenv("XDG_CACHE_HOME", "scan.tif" if harm == "unwritable" else "cache")
    monkeypatch.setenv("UNSMEAR_CACHE_SIZE", "0" if harm == "off" else "")
    options = {"graph": "toy.toml", "region": "30:40,:10"}
    first = restore("scan.tif", **options)["image"]
    entries = list(Path("cache").glob("*/*/*/*"))
    assert len(entries) == (harm in ("truncated", "overwritten"))
    for entry in entries:
        data = entry.read_bytes()
        entry.write_bytes(data[:-9] + bytes(9 * (harm == "overwritten")))
    events.clear()
    assert_array_equal(restore("scan.tif", **options)["image"], first)
    assert ("patches",) in events


def test_a_full_cache_drops_the_job_that_was_used_longest_ago(desk, events, monkeypatch):
    def estimates(name):
        events.clear()
        restore(f"{name}.tif", graph="toy.toml", region="30:40,:10")
        return ("patches",) in events

    monkeypatch.setenv("XDG_CACHE_HOME", "cache")
    for name in "abc":
        toys.write_scan(Path(f"{name}.tif"), seed=ord(name))
    estimates("a")
    (entry,) = Path("cache").glob("*/*/*/*")
    monkeypatch.setenv("UNSMEAR_CACHE_SIZE", str(entry.stat().st_size * 5 // 2))
    assert list(map(estimates, "bacab")) == [True, False, True, False, True]


def test_a_region_of_a_time_lapse_of_stacks(desk):
    film = np.stack([specimen((6, 24, 40), seed)[0] for seed in range(2)])
    options = {"psf": widefield(), "axes": "tzyx", "each": "t", "tile": 20}
    options["overrides"] = {"image.counts.iterations": 1}
    whole = restore(film, **options)["hyperstack"]
    crop = restore(film, "crop.zarr", region="3:9,15:99", **options)["hyperstack"]
    assert_array_equal(crop, whole[..., 3:9, 15:])


@pytest.mark.parametrize("region", ["10", "0:10", "5:5,0:9", "9000:,:", "-4:9,0:9"])
def test_a_region_without_pixels_is_refused(desk, region):
    with pytest.raises(InputError, match="`region`"):
        restore("scan.tif", "out.tif", graph="toy.toml", region=region)
    assert not Path("out.tif").exists()


def test_the_report_places_a_field_on_the_crop(desk):
    field = label_psfs(np.ones((2, 1, 1, 3, 3)), np.array([[30, 10], [30, 50]]))
    restore(desk, psf=field, region="20:60,40:80", report="page.html", graph="known.toml")
    places = re.findall(r"top: ([\d.-]+)%; left: ([\d.-]+)%", Path("page.html").read_text())
    assert places == [("25.00", "25.00")]
