"""Which axes are frames, planes and channels, in every format that can hold a stack."""

import pickle

import dask.array
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from PIL import Image
from sample_pictures import all_of, channels_first, frames_of, speckle
from unsmear.pipeline.inputs.areas import open_mask
from unsmear.pipeline.inputs.fingerprints import fingerprint
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.stages.errors import InputError

TZCYX = speckle((2, 3, 2, 20, 24), "u2")


def ome_zarr(path, version):
    axes = [{"name": n, "type": {"t": "time", "c": "channel"}.get(n, "space")} for n in "tczyx"]
    for axis in axes[2:]:
        axis["unit"] = "micrometer"
    scale = [{"type": "scale", "scale": [1, 1, 2, 0.5, 0.25]}]
    ome = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": scale}]}
        ],
        "omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]},
    }
    attributes, zarr_format = ({"ome": ome}, 3) if version == "0.5" else (ome, 2)
    group = zarr.create_group(path, zarr_format=zarr_format, attributes=attributes)
    group.create_array("s0", data=TZCYX.swapaxes(1, 2), chunks=(1, 1, 3, 16, 16))


def ome_tiff(path):
    sizes = {
        "PhysicalSizeX": 250,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 2,
    }
    metadata = {"axes": "TZCYX", "Channel": {"Name": ["DAPI", "GFP"]}} | sizes
    tifffile.imwrite(path, TZCYX, ome=True, metadata=metadata, tile=(16, 16))


def imagej(path):
    metadata = {"axes": "TZCYX", "unit": "micron", "spacing": 2, "Labels": ["DAPI", "GFP"] * 6}
    tifffile.imwrite(path, TZCYX, imagej=True, resolution=(4, 2), metadata=metadata)


@pytest.mark.parametrize(
    "save", [ome_tiff, imagej, lambda p: ome_zarr(p, "0.4"), lambda p: ome_zarr(p, "0.5")]
)
def test_time_gives_frames_and_planes_fold_into_channels(tmp_path, save, said):
    save(tmp_path / "a")
    stack = open_frames([tmp_path / "a"])
    assert_array_equal(frames_of(tmp_path / "a"), TZCYX.reshape(2, 6, 20, 24))
    metadata = stack.metadata
    assert (metadata.planes, metadata.plane_spacing, stack.colour) == (3, 2, False)
    assert (metadata.pixel_size, metadata.unit) == ((0.5, 0.25), "micrometer")
    assert metadata.channel_names == ("DAPI", "GFP")
    assert "--each t" in said.warnings[0]


def test_three_fluorescence_channels_are_neither_frames_nor_colour(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        speckle((3, 8, 9)),
        photometric="minisblack",
        metadata={"axes": "CYX"},
    )
    stack = open_frames([tmp_path / "a.ome.tif"])
    assert (len(stack.sources), stack.shape, stack.colour) == (1, (3, 8, 9), False)


@pytest.mark.parametrize("appended", [False, True])
def test_pages_are_frames_unless_named_otherwise(tmp_path, appended, said):
    pages, path = speckle((2, 8, 9)), tmp_path / "a.tif"
    for part in pages if appended else [pages]:
        tifffile.imwrite(path, part, append=True)
    assert_array_equal(frames_of(path), pages[:, None])
    assert "--axes cyx" in said.notices[0]
    assert_array_equal(frames_of(path, axes="CYX"), pages[None])


def test_frames_that_were_saved_as_colour_can_be_named(tmp_path, said):
    pages = speckle((4, 8, 9))
    tifffile.imwrite(tmp_path / "a.tif", pages, photometric="rgb", planarconfig="separate")
    assert open_frames([tmp_path / "a.tif"]).colour
    assert "--axes tyx" in said.notices[0]
    stack = open_frames([tmp_path / "a.tif"], "tyx")
    assert (len(stack.sources), stack.colour, stack.alpha) == (4, False, None)


def test_two_channels_last_are_not_a_page_for_each_row(tmp_path):
    pixels = speckle((30, 20, 2))
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    assert_array_equal(frames_of(tmp_path / "a.tif")[0], channels_first(pixels))


def test_two_unnamed_axes_are_refused_with_the_way_to_name_them(tmp_path):
    pages = speckle((2, 5, 8, 9))
    tifffile.imwrite(tmp_path / "a.tif", pages)
    with pytest.raises(InputError, match=r"\(2, 5, 8, 9\).*--axes tzyx"):
        open_frames([tmp_path / "a.tif"])
    assert_array_equal(frames_of(tmp_path / "a.tif", axes="ctyx"), pages.swapaxes(0, 1))


@pytest.mark.parametrize(
    ("axes", "cause"), [("tyy", "no letter twice"), ("qyx", "letters are"), ("yx", "names 2 axes")]
)
def test_faulty_axes_are_refused(axes, cause):
    with pytest.raises(InputError, match=cause):
        open_frames([speckle((2, 8, 9))], axes)


def test_a_folder_gives_its_pictures_in_natural_order(tmp_path):
    for number in (10, 2, 1):
        Image.new("L", (4, 4), number).save(tmp_path / f"shot{number}.PNG")
    (tmp_path / "._shot1.PNG").write_text("a resource fork")
    (tmp_path / "notes.txt").write_text("handheld")
    assert frames_of(tmp_path)[:, 0, 0, 0].tolist() == [1, 2, 10]


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array, xr.DataArray])
def test_arrays_are_read_by_their_shape(wrap):
    assert open_frames([wrap(speckle((8, 9)))]).shape == (1, 8, 9)
    rgba = speckle((8, 9, 4))
    stack = pickle.loads(pickle.dumps(open_frames([wrap(rgba)])))
    assert stack.colour
    assert_array_equal(all_of(stack.alpha)[0], rgba[..., 3])
    assert frames_of(wrap(speckle((2, 8, 9, 3)))).shape == (2, 3, 8, 9)
    assert frames_of(*[wrap(speckle((5, 8, 9)))] * 2).shape == (2, 5, 8, 9)
    with pytest.raises(InputError, match="--axes tyx"):
        open_frames([wrap(speckle((3, 8, 9)))])


@pytest.mark.parametrize("zarr_format", [None, 2, 3])
def test_named_dimensions_are_followed(tmp_path, zarr_format):
    pixels = speckle((2, 3, 8, 9), "f4")
    item = xr.DataArray(pixels, dims=("time", "channel", "y", "x")).transpose(
        "x", "channel", "time", "y"
    )
    if zarr_format:
        item.to_dataset(name="scan").to_zarr(
            tmp_path / "a.zarr", zarr_format=zarr_format, consolidated=False
        )
        item = tmp_path / "a.zarr"
    assert_array_equal(frames_of(item), pixels)


def test_a_labelled_array_states_its_colours_and_pixel_size():
    place = {axis: (axis, 0.5 * np.arange(8), {"units": "um"}) for axis in "yx"}
    coords = {"c": ["red", "green", "blue", "alpha"]} | place
    stack = open_frames([xr.DataArray(speckle((4, 8, 8)), coords, ("c", "y", "x"))])
    assert (stack.colour, stack.shape, stack.metadata.pixel_size) == (True, (3, 8, 8), (0.5, 0.5))


@pytest.mark.parametrize("order", "CF")
def test_a_numpy_file(tmp_path, order):
    pixels = speckle((8, 9, 3), "f8")
    np.save(tmp_path / "a.npy", np.array(pixels, order=order))
    assert_array_equal(frames_of(tmp_path / "a.npy")[0], channels_first(pixels))


def test_masked_values_are_missing():
    assert_array_equal(
        frames_of(np.ma.masked_equal([[1, 2], [3, 4]], 2))[0, 0], [[1, np.nan], [3, 4]]
    )


def test_a_plate_is_refused_with_the_name_of_one_field(tmp_path):
    plate = {"plate": {"wells": [{"path": "B/03"}]}}
    zarr.create_group(tmp_path / "p.zarr", zarr_format=2, attributes=plate)
    with pytest.raises(InputError, match=r"plate.*p\.zarr/B/03/0"):
        open_frames([tmp_path / "p.zarr"])


def test_a_changed_chunk_changes_the_fingerprint(tmp_path):
    array = zarr.create_array(tmp_path / "a.zarr", shape=(8, 8), chunks=(4, 4), dtype="u1")
    before = fingerprint(tmp_path / "a.zarr")
    assert fingerprint(tmp_path / "a.zarr") == before
    array[7, 7] = 1
    assert fingerprint(tmp_path / "a.zarr") != before


def test_frames_with_different_channels_are_refused():
    with pytest.raises(InputError, match="array 2 has 3 channels, but array 1 has 1 channel"):
        open_frames([speckle((8, 9)), speckle((8, 9, 3))])


def test_a_mask_is_any_mark_that_is_not_transparent():
    stack, paint = open_frames([speckle((8, 9))]), np.zeros((8, 9, 4), "u1")
    paint[1, 2], paint[3, 4] = (255, 0, 0, 255), (255, 255, 255, 0)
    assert np.argwhere(all_of(open_mask(paint, "--mask", stack))).tolist() == [[0, 1, 2]]
    with pytest.raises(InputError, match=r"8 × 9 pixels, but array 1 is 9 × 8"):
        open_mask(np.zeros((9, 8), bool), "--mask", stack)
