import json
import shutil
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import toys
import zarr
from numpy.testing import assert_array_equal
from ome_zarr_models.v05 import HCS, BioFormats2Raw
from unsmear.pipeline import InputError, RunError, batch, open_store, plan, restore, verify

FIELDS = "A/1/0", "A/1/1", "B/2/0"
TOY = {"graph": "toy.toml"}


def field(number):
    return np.roll(toys.picture((40, 48)), 5 * number, 1)[None]


@pytest.fixture
def plate(desk):
    wells = [{"path": "A/1", "rowIndex": 0, "columnIndex": 0}]
    wells += [{"path": "B/2", "rowIndex": 1, "columnIndex": 1}]
    layout = {
        "name": "screen",
        "rows": [{"name": "A"}, {"name": "B"}],
        "columns": [{"name": "1"}, {"name": "2"}],
        "wells": wells,
    }
    root = zarr.open_group("plate.zarr", attributes={"ome": {"version": "0.5", "plate": layout}})
    for well, count in ("A/1", 2), ("B/2", 1):
        images = [{"path": str(k)} for k in range(count)]
        root.create_group(well, attributes={"ome": {"version": "0.5", "well": {"images": images}}})
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    for number, path in enumerate(FIELDS):
        place = [{"type": "scale", "scale": [1, 0.5, 0.5]}]
        place += [{"type": "translation", "translation": [0, 0, 100 * number]}]
        scales = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": place}]}
        group = root.create_group(
            path, attributes={"ome": {"version": "0.5", "multiscales": [scales]}}
        )
        group.create_array("0", data=field(number), dimension_names=list("cyx"))
    return [restore(field(number)[0], **TOY)["image"].values for number in range(3)]


def test_a_plate_gives_a_plate_with_each_field_in_its_place(plate, command):
    words = "restore", "plate.zarr", "--graph", "toy.toml", "-o", "out.zarr"
    assert command(*words, "--report", "page.html").status == 0
    group = zarr.open_group("out.zarr", mode="r")
    assert HCS.from_zarr(group).ome_attributes.plate.name == "screen"
    for number, path in enumerate(FIELDS):
        assert_array_equal(open_store("out.zarr")[path]["image"], plate[number])
        (scales,) = group[path].attrs["ome"]["multiscales"]
        assert (
            scales["datasets"][0]["coordinateTransformations"][1]["translation"][2] == 100 * number
        )
    assert "page-parts/B-2-0.html" in Path("page.html").read_text(encoding="utf-8")
    assert not list(Path("out.zarr").rglob(".*"))
    assert "exists" in command(*words).err
    assert command(*words, "--overwrite").status == 0
    assert plan("plate.zarr", "other.zarr", **TOY)["parts"] == list(FIELDS)


def test_a_bad_field_stops_no_other_and_a_second_run_does_only_what_is_lacking(plate):
    shutil.move("plate.zarr/B/2/0/0", "aside")
    with pytest.raises(RunError, match=r"1 of 3 parts failed.*B/2/0"):
        restore("plate.zarr", "out.zarr", **TOY)
    wells = HCS.from_zarr(zarr.open_group("out.zarr", mode="r")).ome_attributes.plate.wells
    assert [well.path for well in wells] == ["A/1"]
    shutil.move("aside", "plate.zarr/B/2/0/0")
    Path("out.zarr/A/1/0/image/c/0/0/0").unlink()
    result = restore("plate.zarr", "out.zarr", **TOY)
    assert result.attrs["record"]["counts"] == {"done": 2, "skipped": 1, "failed": 0}
    assert_array_equal(result["A/1/0"]["image"], plate[0])
    assert_array_equal(result["B/2/0"]["image"], plate[2])


def test_a_damaged_plate_is_repaired_by_its_own_command_alone(plate):
    restore("plate.zarr", "out.zarr", **TOY)
    assert verify("out.zarr")["sound"]
    lost = ["A/zarr.json", "A/1/0/zarr.json", "B/2/0/image/c/0/0/0"]
    for name in lost:
        Path("out.zarr", name).unlink()
    with pytest.raises(InputError, match="exists"):
        restore("plate.zarr", "out.zarr", overrides={"image.gain": 0.5}, **TOY)
    assert verify("out.zarr")["missing"] == lost
    result = restore("plate.zarr", "out.zarr", **TOY)
    assert result.attrs["record"]["counts"] == {"done": 2, "skipped": 1, "failed": 0}
    assert verify("out.zarr")["sound"]
    for number, path in enumerate(FIELDS):
        assert_array_equal(result[path]["image"], plate[number])


def test_a_plate_cannot_name_a_folder_outside_the_output(plate):
    Path("results").mkdir()
    shutil.copytree("plate.zarr/B/2", "escaped")
    root = json.loads(Path("plate.zarr/zarr.json").read_text())
    root["attributes"]["ome"]["plate"]["wells"][1]["path"] = "../escaped"
    Path("plate.zarr/zarr.json").write_text(json.dumps(root))
    with pytest.raises(RunError, match="leads out of the plate"):
        restore("plate.zarr", "results/out.zarr", **TOY)
    assert [path.name for path in Path("results").iterdir()] == ["out.zarr"]


@pytest.mark.parametrize(
    ("out", "message"), [("out.tif", "must end in .zarr"), ("plate.zarr", "destroy the input")]
)
def test_outputs_that_cannot_hold_a_plate_are_refused(plate, out, message):
    with pytest.raises(InputError, match=message):
        restore("plate.zarr", out, overwrite=True, **TOY)


def test_a_plate_is_one_job_of_a_batch(plate):
    Path("jobs.csv").write_text("frames\nplate.zarr\nscan.tif\n")
    assert batch("jobs.csv", "results", format="zarr", **TOY)["counts"]["done"] == 2
    assert batch("jobs.csv", "results", format="zarr", **TOY)["counts"]["skipped"] == 2
    assert_array_equal(open_store("results/plate.zarr")["A/1/1"]["image"], plate[1])


@pytest.mark.parametrize("out", [None, "out.zarr", "out.ome.tif"])
def test_each_series_of_a_file_is_restored_into_one_output(desk, out):
    series = [np.concatenate([field(0), field(1)]), field(2)[:, :32]]
    with tifffile.TiffWriter("a.ome.tif", ome=True) as file:
        for pixels in series:
            file.write(pixels, metadata={"axes": "TYX"})
    result = restore("a.ome.tif", out, each="series,t", **TOY)
    for number, pixels in enumerate(series):
        expected = restore(pixels, axes="tyx", each="t", **TOY)["image"].values
        assert_array_equal(result[str(number)]["image"], expected)
    if out == "out.ome.tif":
        assert tifffile.imread(out, series=1).shape == (32, 48)
    if out == "out.zarr":
        assert set(BioFormats2Raw.from_zarr(zarr.open_group(out, mode="r")).members) == {"0", "1"}
        images = ome_types.from_xml(Path("out.zarr/OME/METADATA.ome.xml")).images
        found = [(i.id, i.pixels.size_t, i.pixels.size_y, i.pixels.type.value) for i in images]
        assert found == [("Image:0", 2, 40, "uint16"), ("Image:1", 1, 32, "uint16")]
        assert all(i.pixels.metadata_only is not None for i in images)
        assert plan("out.zarr", each="t", **TOY)["parts"] == ["0", "1"]
