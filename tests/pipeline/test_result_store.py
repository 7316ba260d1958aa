import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
import xarray as xr
import zarr
from ome_zarr_models.common.omero import Omero
from ome_zarr_models.v05.image import Image
from unsmear.pipeline import InputError, open_store, restore
from unsmear.pipeline.run import budget

RESTORE = "restore", "scan.tif", "--graph", "toy.toml", "-o"


def test_one_store_serves_xarray_and_ome_readers(desk):
    pixels = toys.picture((2, 301, 1101))
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite("cells.ome.tif", pixels, metadata={"axes": "CYX", **sizes})
    result = restore("cells.ome.tif", "out.zarr", graph="toy.toml", tile=200)

    plain = xr.open_zarr("out.zarr", consolidated=False)
    assert plain["image"].dims == ("c", "y", "x")
    assert plain["image"].dtype == np.uint16
    assert abs(plain["image"].values - toys.smoothed(pixels, (1, 3, 3))).max() < 0.6
    np.testing.assert_allclose(plain["psf"].sum(["dy", "dx"]), np.ones((1, 1, 2)), rtol=1e-6)
    assert result["c"].values.tolist() == ["DAPI", "GFP"]
    assert (result["x"][2], result["x"].attrs["units"]) == (1.0, "micrometer")

    root = zarr.open_group("out.zarr", mode="r")
    ome = Image.from_zarr(root).ome_attributes
    datasets = ome.multiscales[0].datasets
    assert [root[d.path].shape for d in datasets] == [(2, 301, 1101), (2, 151, 551), (2, 76, 276)]
    assert datasets[2].coordinateTransformations[0].scale == [1, 1, 2]
    assert datasets[2].coordinateTransformations[1].translation == [0, 0.375, 0.75]
    assert [channel.label for channel in Omero(**root.attrs["ome"]["omero"]).channels] == [
        "DAPI",
        "GFP",
    ]
    means = plain["image"].coarsen(y=2, x=2, boundary="pad").mean()
    assert abs(root["1/image"][:] - means.values).max() <= 0.5
    calibration = xr.open_zarr("out.zarr", group="estimates/calibration", consolidated=False)
    assert np.array_equal(calibration["transform"][0], np.eye(3))


def test_a_damaged_chunk_is_noticed(desk):
    result = restore("scan.tif", "out.zarr", graph="toy.toml")
    chunk = Path("out.zarr/image/c/0/0/0")
    damaged = bytearray(chunk.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    chunk.write_bytes(damaged)
    with pytest.raises(ValueError, match="checksum"):
        result["image"].load()


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4", "f4", "f8"])
def test_memory_store_and_staged_file_hold_the_same(desk, monkeypatch, dtype):
    pixels = (toys.picture((40, 50, 4)) >> 9).astype(dtype)
    tifffile.imwrite("rgba.tif", pixels, photometric="rgb", extrasamples=["unassalpha"])
    options = {"graph": "toy.toml", "tile": 32}
    assembled = restore("rgba.tif", **options)
    assert np.array_equal(assembled["image"].sel(c="alpha"), pixels[..., 3])
    assert assembled["image"].dtype.name == pixels.dtype.name
    monkeypatch.setattr(budget, "ASSEMBLED_BYTES", 0)
    for out in ("out.zarr", "out.tif"):
        xr.testing.assert_equal(restore("rgba.tif", out, **options), assembled)
    assert np.array_equal(restore("out.zarr", graph="toy.toml")["image"][3], pixels[..., 3])


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_a_result_is_replaced_only_on_request_and_not_by_a_bad_run(desk, command, out):
    def contents():
        return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}

    assert command(*RESTORE, out).status == 0
    before = contents()
    refused = command(*RESTORE, out)
    assert (refused.status, "--overwrite" in refused.err) == (2, True)
    assert command(*RESTORE, out, "--overwrite", "--set", "patches.count=0").status == 2
    assert contents() == before
    assert not restore(
        "scan.tif", out, graph="toy.toml", overrides={"image.gain": 0}, overwrite=True
    )["image"].any()


def test_overwrite_spares_inputs_and_other_folders(desk, command):
    Path("mine.zarr").mkdir()
    Path("mine.zarr/thesis.txt").write_text("ten years")
    zarr.create_array("foreign.zarr", data=desk)
    Path("link.tif").symlink_to("scan.tif")
    restore("scan.tif", "first.zarr", graph="toy.toml")
    toys.write_scan(Path("first.zarr/kept.tif"))
    before = sorted(Path().rglob("*"))
    for source, *outputs, cause in [
        ("scan.tif", "mine.zarr", "not an unsmear store"),
        ("scan.tif", "foreign.zarr", "not an unsmear store"),
        ("scan.tif", "scan.tif", "destroy the input"),
        ("link.tif", "scan.tif", "destroy the input"),
        ("first.zarr", "first.zarr", "destroy the input"),
        ("first.zarr/kept.tif", "first.zarr", "destroy the input"),
        ("foreign.zarr", "foreign.zarr/inner.zarr", "inside the input"),
        ("scan.tif", "new.tif", "--save-psf", "scan.tif", "destroy the input"),
        ("scan.tif", "new.tif", "--save-psf", "new.tif", "path of their own"),
        ("scan.tif", "link.tif", "destroy the input"),
    ]:
        ending = command("restore", source, "--graph", "toy.toml", "--overwrite", "-o", *outputs)
        assert (ending.status, cause in ending.err) == (2, True), ending.err
    assert sorted(Path().rglob("*")) == before
    assert np.array_equal(tifffile.imread("scan.tif"), desk)


def test_a_store_of_a_newer_format_is_refused_by_name(desk, command):
    restore("scan.tif", "out.zarr", graph="toy.toml")
    root = json.loads(Path("out.zarr/zarr.json").read_text())
    root["attributes"]["unsmear"] |= {"format": 3, "version": "7.0"}
    Path("out.zarr/zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"out.zarr: is a store of format 3, .* unsmear 7.0"):
        open_store("out.zarr")
    assert "format 3" in command(*RESTORE, "out.zarr", "--overwrite").err
    assert "format 3" in command("plan", "out.zarr").err


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_an_output_that_is_a_link_is_written_where_it_points(desk, out):
    Path("big-disk").mkdir()
    Path(out).symlink_to(Path("big-disk", out))
    restore("scan.tif", out, graph="toy.toml", overwrite=True)
    assert Path(out).is_symlink()
    assert [path.name for path in Path("big-disk").iterdir()] == [out]


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_a_report_that_fails_does_not_cost_the_result(desk, command, monkeypatch, out):
    monkeypatch.setattr("unsmear.pipeline.report.write_report", lambda *_: 1 / 0)
    assert command(*RESTORE, out, "--report", "page.html").status == 1
    result = open_store(out)["image"] if out == "out.zarr" else tifffile.imread(out)
    assert abs(result - toys.smoothed(desk)).max() < 0.6
