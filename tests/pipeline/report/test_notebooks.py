import base64
import io
import re

import dask.array
import numpy as np
import pytest
import xarray as xr
from IPython.core.interactiveshell import InteractiveShell
from numpy.testing import assert_array_equal
from PIL import Image
from traitlets.config import Config
from unsmear.pipeline import open_store, restore

PHOTO = np.random.default_rng(0).integers(60, 200, (40, 48, 3), np.uint8)
BOX = np.ones((3, 3))


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setattr(InteractiveShell, "init_sys_modules", lambda _: None)  # keeps __main__
    yield InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    InteractiveShell.clear_instance()


def html(shell, dataset):
    return shell.display_formatter.format(dataset)[0]["text/html"]


def picture(shell, dataset):
    (encoded,) = re.findall('src="data:image/png;base64,([^"]*)"', html(shell, dataset))
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(encoded))))


def test_a_result_is_a_plain_dataset_that_shows_its_pixels_and_warnings(shell):
    result = restore(PHOTO, psf=BOX)
    assert type(result) is xr.Dataset
    pixels = result["image"].transpose("y", "x", "c").values
    assert_array_equal(picture(shell, result), pixels)
    assert_array_equal(picture(shell, result.isel(c=1, y=slice(8))), pixels[:8, :, 1])
    result.record["warnings"].append("<a.png> is odd")
    assert "<b>Warning:</b> &lt;a.png&gt; is odd" in html(shell, result)
    for other in (result.drop_attrs(), result[["psf"]], result.isel(y=0), result.isel(y=slice(0))):
        assert "<img" not in html(shell, other)
        assert "xarray.Dataset" in html(shell, other)


def test_a_stack_shows_its_middle_plane(shell, tmp_path):
    restore(PHOTO, tmp_path / "a.zarr", psf=BOX, axes="yxz")
    result = open_store(tmp_path / "a.zarr")
    assert_array_equal(picture(shell, result), result["hyperstack"][0, 1])


def test_a_large_result_is_reduced_and_a_lazy_one_is_read_only_in_the_middle(shell):
    attrs, read = restore(PHOTO, psf=BOX).attrs, []
    wide = xr.Dataset({"image": (tuple("cyx"), np.ones((1, 30, 3000)))}, attrs=attrs)
    assert picture(shell, wide).shape == (10, 1000)

    def block(block_id):
        read.append(block_id)
        return np.ones((1, 30, 2000))

    chunks = (1,), (30,), (2000,) * 9
    lazy = dask.array.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0)))
    assert picture(shell, xr.Dataset({"image": (tuple("cyx"), lazy)}, attrs=attrs)).shape[1] == 1024
    assert read == [(0, 0, 4)]
