"""Coordinates on the sky, on a map and in xarray, from input to result."""

import shutil

import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy import wcs
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sample_pictures import frames_of, speckle
from scipy import ndimage
from unsmear import pipeline
from unsmear.pipeline.formats.base.cropping import cropped
from unsmear.pipeline.formats.base.metadata import Metadata
from unsmear.pipeline.formats.base.optics import ChannelOptics
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.outputs.pictures import check_output, write_picture, write_series
from unsmear.stages.errors import InputError
from unsmear.stages.model import Source

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10, "CRVAL2": 20, "CDELT1": -0.01}
SKY |= {"CDELT2": 0.01, "CRPIX1": 4, "CRPIX2": 5}
FREQUENCY = {"CTYPE": "FREQ", "CRVAL": 1.4e9, "CDELT": 1e6, "CRPIX": 1, "CUNIT": "Hz"}
STOKES = {"CTYPE": "STOKES", "CRVAL": 1, "CDELT": 1, "CRPIX": 1}
TIME = {"CTYPE": "TIME", "CRVAL": 0, "CDELT": 30, "CRPIX": 1, "CUNIT": "s"}


def copied(source, target, time_lapse=False):
    """What a run that changes no pixel would write."""
    stack = open_frames([source], time_lapse=time_lapse)
    check_output(target, stack)
    write_picture(target, stack.sources[0], stack.metadata)
    return target


def cube(path, shape, *axes):
    cards = {f"{key}{k}": value for k, axis in enumerate(axes, 3) for key, value in axis.items()}
    fits.writeto(path, pixels := speckle((*shape, 8, 9), "f4"), fits.Header(SKY | cards))
    return pixels


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((1, 5), (FREQUENCY, STOKES)),
        ((5, 2), (STOKES, FREQUENCY)),
        ((1, 1), (FREQUENCY, STOKES)),
        ((5, 3), (TIME, FREQUENCY)),
    ],
)
def test_a_cube_keeps_its_axes_and_coordinates(tmp_path, said, shape, axes):
    pixels = cube(tmp_path / "a.fits", shape, *axes)
    copied(tmp_path / "a.fits", tmp_path / "b.fits", time_lapse=True)
    result, header = fits.getdata(tmp_path / "b.fits", header=True, memmap=False)
    assert_array_equal(result, pixels)
    assert all(header[key] == value for key, value in fits.getheader(tmp_path / "a.fits").items())
    assert not [warning for warning in said.warnings if "lose" in warning]


def test_merged_frames_take_only_their_own_axis_with_them(tmp_path, said):
    pixels = cube(tmp_path / "a.fits", (3, 5), FREQUENCY, TIME)
    result, header = fits.getdata(copied(tmp_path / "a.fits", tmp_path / "b.fits"), header=True)
    assert_array_equal(result, pixels[0])
    assert header["CRVAL3"] == 1.4e9 and "CTYPE4" not in header
    copied(tmp_path / "a.fits", tmp_path / "b.tif")
    assert "the sky coordinates and the spectral axis. Write a .fits" in " ".join(said.warnings)


def distorted(path):
    model = wcs.WCS(fits.Header(SKY))
    tables = [
        wcs.DistortionLookupTable(table, (1, 1), (1, 1), (8, 8))
        for table in speckle((4, 5, 5), "f4")
    ]
    model.cpdis1, model.cpdis2, model.det2im1, model.det2im2 = tables
    parts = model.to_fits()
    parts[0].data = speckle((30, 32), "f4")
    parts.writeto(path)
    return model


def place_in(path, x, y):
    with fits.open(path) as parts:
        return wcs.WCS(parts[0].header, parts, fix=False).all_pix2world(x, y, 0)


def test_tables_of_distortion_stay_with_their_cards_and_follow_a_crop(tmp_path, said):
    expected = distorted(tmp_path / "a.fits").all_pix2world(20, 11, 0)
    copied(tmp_path / "a.fits", tmp_path / "b.fits")
    assert_allclose(place_in(tmp_path / "b.fits", 20, 11), expected, rtol=0, atol=1e-9)
    assert not said.notices and not said.warnings
    part = cropped(open_frames([tmp_path / "a.fits"]).metadata, slice(4, 30), slice(7, 32))
    write_picture(tmp_path / "c.fits", np.zeros((1, 26, 25)), part)
    assert_allclose(place_in(tmp_path / "c.fits", 13, 7), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("inherit", [True, False])
def test_an_extension_inherits_unless_it_declines(tmp_path, inherit):
    first = fits.PrimaryHDU(header=fits.Header({"OBJECT": "M 13"}))
    part = fits.ImageHDU(speckle((8, 9)), fits.Header({"INHERIT": inherit}))
    fits.HDUList([first, part]).writeto(tmp_path / "a.fits")
    assert ("OBJECT" in fits.getheader(copied(tmp_path / "a.fits", tmp_path / "b.fits"))) == inherit


@pytest.mark.parametrize(("order", "step"), [("BOTTOM-UP", -1), ("TOP-DOWN", 1)])
def test_pictures_obey_the_order_of_rows(tmp_path, order, step):
    pixels = speckle((700, 9))
    fits.writeto(tmp_path / "a.fits", pixels, fits.Header({"ROWORDER": order}))
    with Image.open(copied(tmp_path / "a.fits", tmp_path / "b.png")) as image:
        assert_array_equal(image, pixels[::step])
    assert_array_equal(
        tifffile.imread(copied(tmp_path / "a.fits", tmp_path / "b.tif")), pixels[::step]
    )
    assert_array_equal(fits.getdata(copied(tmp_path / "a.fits", tmp_path / "b.fits")), pixels)
    assert fits.getval(copied(tmp_path / "b.png", tmp_path / "c.fits"), "ROWORDER") == "TOP-DOWN"


def geotiff(path, pixels):
    tags = [(33550, 12, 3, (30, 30, 0)), (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0)), (42113, 2, 0, "0")]
    tifffile.imwrite(path, pixels, extratags=tags)
    return path


def test_no_data_marks_just_what_it_marked(tmp_path):
    scene = np.kron(speckle((8, 8)) > 128, np.ones((8, 8))) * 300 - 20
    pixels = ndimage.uniform_filter(scene, 5).clip(1, 255).astype("u1")
    pixels[20:30, 25:45] = 0
    pipeline.restore(geotiff(tmp_path / "a.tif", pixels), tmp_path / "b.tif", psf=np.ones((5, 5)))
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages.first.tags["GDAL_NODATA"].value == "0"
        assert_array_equal(tiff.asarray() == 0, pixels == 0)


def test_no_data_leaves_no_ring(tmp_path):
    pixels = np.random.default_rng(0).normal(9000, 5, (64, 64)).astype("u2")
    pixels[20:30, 25:45] = 0
    result = pipeline.restore(geotiff(tmp_path / "a.tif", pixels), psf=np.ones((5, 5)))
    assert_allclose(result["image"].values[0, pixels > 0], 9000, atol=30)


def test_a_crop_moves_the_tie_point(tmp_path):
    whole = open_frames([geotiff(tmp_path / "a.tif", speckle((8, 9)))]).metadata
    assert cropped(whole, slice(2, 8), slice(3, 9)).geotiff[1][2][3:5] == (5e5 + 90, 4e6 - 60)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("chosen", ["", "/height"])
def test_a_packed_store_is_decoded_as_xarray_does(tmp_path, version, chosen):
    values = 5 + speckle((8, 9), "f8")
    values[2, 3] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -999}
    dataset = xr.Dataset({"height": (("y", "x"), values)}, {"lon": (("y", "x"), values)})
    dataset.to_zarr(tmp_path / "a.zarr", encoding={"height": packing}, zarr_format=version)
    expected = xr.open_zarr(tmp_path / "a.zarr")["height"].values
    assert_array_equal(frames_of(f"{tmp_path}/a.zarr{chosen}")[0, 0], expected, strict=True)
    stored = xr.open_zarr(tmp_path / "a.zarr", mask_and_scale=False)["height"]
    assert_array_equal(frames_of(stored)[0, 0], expected, strict=True)


def labelled_film():
    coordinates = {
        "time": np.array(["2020-01-01", "2020-01-02", "2020-01-05"], "M8[ns]"),
        "band": ("band", [450.0, 550.0], {"units": "nm"}),
        "y": ("y", np.linspace(4e6, 3.9e6, 40), {"units": "m"}),
        "x": ("x", np.linspace(5e5, 6e5, 48, dtype="f4"), {"units": "m"}),
        "crs": ((), 0, {"name": "UTM 33"}),
    }
    return xr.DataArray(speckle((3, 2, 40, 48)), coordinates, ("time", "band", "y", "x"))


@pytest.mark.parametrize("stored", [False, True])
def test_xarrays_coordinates_come_back(desk, stored):
    film = labelled_film()
    film.to_dataset(name="light").to_zarr("a.zarr")
    ends = ("a.zarr", "b.zarr") if stored else (film,)
    result = pipeline.restore(*ends, graph="toy.toml", each="t")["hyperstack"]
    for found in [result, xr.open_zarr("b.zarr", consolidated=False)] if stored else [result]:
        for name in film.coords:
            assert_array_equal(found[name], film[name], strict=True)
            assert found[name].attrs == film[name].attrs


def test_coordinates_follow_an_axis_that_is_renamed(desk):
    film = labelled_film()
    result = pipeline.restore(film, axes="zcyx", graph="toy.toml")["hyperstack"]
    assert result["time"].dims == ("z",)


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("a.ome.tif", "the coordinates. Write a .zarr"),
        ("a.fits", "the uneven times and the coordinates."),
        ("a.npy", "the pixel size, the steps in z or time, the uneven times, the position and"),
    ],
)
def test_what_a_format_cannot_hold_is_told_before_the_run(tmp_path, said, name, lost):
    check_output(tmp_path / name, open_frames([labelled_film()], time_lapse=True))
    assert f"{name} will lose {lost}" in said.warnings[0]


def test_uneven_times_reach_the_planes_of_an_ome_tiff(tmp_path):
    stack = open_frames([labelled_film()], time_lapse=True)
    write_picture(tmp_path / "a.ome.tif", stack.sources[0], stack.metadata)
    read = open_frames([tmp_path / "a.ome.tif"], time_lapse=True).metadata
    assert read.moments() == [0, 86400, 4 * 86400]


@pytest.mark.parametrize("version", [2, 3])
def test_a_result_that_xarray_saved_again_is_read(desk, version):
    scan = xr.DataArray(desk, {"y": ("y", 0.5 * np.arange(len(desk)), {"units": "um"})}, ("y", "x"))
    scan = scan.assign_coords(x=("x", 7 + 0.5 * np.arange(desk.shape[1]), {"units": "um"}))
    result = pipeline.restore(scan, "a.zarr", graph="toy.toml")
    bare = xr.open_zarr("a.zarr", consolidated=False)
    copies = {"b": result, "c": bare, "d": bare.isel(y=slice(20))}
    for name, dataset in copies.items():
        dataset.drop_encoding().to_zarr(f"{name}.zarr", zarr_format=version)
        assert_array_equal(frames_of(f"{name}.zarr")[0], dataset["image"], strict=True)
    assert [open_frames([f"{name}.zarr"]).metadata.origin for name in "bc"] == [(0, 7)] * 2


def test_each_level_of_a_pyramid_opens_in_xarray(desk):
    pipeline.restore(speckle((600, 40)), "a.zarr", graph="toy.toml", tile=256)
    groups = xr.open_groups("a.zarr", engine="zarr", consolidated=False)
    assert groups["/1"]["image"].sizes["y"] == groups["/"]["image"].sizes["y"] // 2


@pytest.mark.parametrize("top", [".", "a.zarr"])
def test_a_zipped_store_is_read(desk, top):
    result = pipeline.restore("scan.tif", "a.zarr", graph="toy.toml")
    shutil.make_archive("a.zarr", "zip", "a.zarr" if top == "." else ".", top)
    assert_array_equal(frames_of("a.zarr.zip")[0], result["image"])
    shutil.make_archive("other", "zip", ".", "scan.tif")
    with pytest.raises(InputError, match="holds no Zarr store"):
        open_frames(["other.zip"])


def test_series_share_one_ome_tiff(tmp_path):
    lens = (ChannelOptics(aperture=1.4),) * 2
    pictures = [
        ("A1", Source.of(speckle((2, 600, 9))), Metadata(optics=lens).with_origin(None, 1, 2)),
        (
            "B2",
            Source.of(speckle((3, 2, 8, 9), "f4")),
            Metadata(planes=3, optics=lens).with_origin(None, 3, 4),
        ),
    ]
    write_series(tmp_path / "a.ome.tif", pictures)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        assert [(s.name, s.axes) for s in tiff.series] == [("A1", "CYX"), ("B2", "ZCYX")]
    for number, (_, pixels, metadata) in enumerate(pictures):
        assert_array_equal(
            frames_of(f"{tmp_path}/a.ome.tif[{number}]")[0], pixels.planes_as_channels().read()
        )
        assert open_frames([f"{tmp_path}/a.ome.tif[{number}]"]).metadata == metadata
