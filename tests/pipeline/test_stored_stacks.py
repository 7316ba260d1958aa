"""Stores of stacks as releases wrote them: format 1 by version 1.0.0, and format 2."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from unsmear.pipeline import open_store, plan, restore

WRITTEN = 1_700_000_000
JOBS = {1: {"frames": "stack.ome.tif"}, 2: {"frames": "film.ome.tif", "each": "t"}}
AXES = {1: "cyx", 2: "tczyx"}


@pytest.fixture(autouse=True)
def stores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile(Path(__file__).with_name("stacks-of-formats-1-and-2.zip")) as archive:
        archive.extractall()
    for file in Path().glob("*.tif"):
        os.utime(file, (WRITTEN, WRITTEN))


@pytest.mark.parametrize("number", JOBS)
def test_a_finished_stack_opens_whole(number):
    result, expected = open_store(f"finished-{number}.zarr"), np.load(f"image-{number}.npy")
    assert_array_equal(result["image"], expected)
    last = result["hyperstack"].sel(channel="b").values.reshape(-1, 20, 36)[-1]
    assert_array_equal(last, expected[-1])
    assert plan(f"finished-{number}.zarr", each="t,z")["sizes"]["z"] == 3


@pytest.mark.parametrize("number", JOBS)
def test_an_unfinished_stack_resumes_in_its_own_format(number):
    out = f"unfinished-{number}.zarr"
    result = restore(**JOBS[number], out=out, psf="psf.ome.tif", tile=20)
    assert any("Resuming" in notice for notice in result.record["notices"])
    group = zarr.open_group(out, mode="r")
    assert group.attrs["unsmear"]["format"] == number
    assert group["image"].metadata.dimension_names == tuple(AXES[number])
    expected = np.load(f"image-{number}.npy")
    assert np.corrcoef(result["image"].values.ravel(), expected.ravel())[0, 1] > 0.95
