"""Restoring only a part of a picture, and the map of where the blur was removed."""

import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import toys
import unsmear
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from shaken import blurred, psnr, scene, shake
from stacked import save_stack, specimen, widefield
from unsmear.pipeline import InputError, batch, open_store, restore, verify

BOX, TEXT = np.s_[20:70, 30:], "20:70,30:"
TOY = {"graph": "toy.toml"}


def disc(shape, centre, radius):
    y, x = np.indices(shape)
    return np.hypot(y - centre[0], x - centre[1]) < radius


def marked(shape, box=BOX):
    marks = np.zeros(shape, bool)
    marks[box] = True
    return marks


@pytest.mark.parametrize("form", ["text", "slices", "array", "file"])
def test_the_part_fades_in_and_the_rest_is_copied(desk, form):
    inside = marked(desk.shape) if form in ("text", "slices") else disc(desk.shape, (40, 45), 25)
    Image.fromarray(inside).save("part.png")
    within = {"text": TEXT, "slices": BOX, "array": inside, "file": "part.png"}[form]
    part, tiled = (restore(desk, within=within, tile=t, **TOY).image.values[0] for t in (None, 16))
    whole, depth = restore(desk, **TOY).image.values[0], ndimage.distance_transform_edt(inside)
    assert_array_equal(part[~inside], desk[~inside])
    assert_array_equal(tiled, part)
    assert_allclose(part[depth >= 8], whole[depth >= 8], atol=1)
    change = [np.abs(a[depth == 3] - desk[depth == 3].astype(float)).sum() for a in (part, whole)]
    assert 0.3 < change[0] / change[1] < 0.8


def test_the_record_names_the_part_and_the_mask(desk):
    Image.fromarray(marked(desk.shape)).save("part.png")
    records = (
        restore(desk, **options, **TOY).attrs["record"]
        for options in ({"within": BOX}, {"within": "part.png", "mask": ~marked(desk.shape)})
    )
    named = [(record["within"], record["mask"]) for record in records]
    assert named == [(TEXT, None), ("part.png", "array")]


def test_only_the_part_is_measured_and_only_its_tiles_are_solved(desk, monkeypatch):
    events, other = [], desk.copy()
    other[:, :30] = 7
    monkeypatch.setattr(toys, "spy", lambda event, *_: events.append(event))
    first, second = (restore(a, within="0:30,34:60", tile=32, **TOY) for a in (desk, other))
    assert events.count("tile") == 2
    assert (
        first.attrs["record"]["stages"][0]["choices"]
        == (second.attrs["record"]["stages"][0]["choices"])
    )
    assert_array_equal(first.psf["patch_x"], [34])


def test_two_frames_of_a_moving_part_are_registered_on_it():
    sharp, box = scene(150), np.s_[24:136, 30:142]
    frames = [sharp.astype("f4"), sharp.astype("f4")]
    moved = np.roll(sharp, (2, -3), (0, 1))
    for k, picture in enumerate((sharp, moved)):
        frames[k][box] = blurred(picture, shake(k + 1), seed=k)[box]
    result = restore(frames, psf=[shake(1), shake(2)], within=box).image.values[0]
    assert psnr(result[box], sharp[box], 8) > psnr(frames[0][box], sharp[box], 8) + 6


def test_saved_psfs_repeat_a_run_only_on_the_same_part(tmp_path):
    sharp, box, saved = scene(120), np.s_[16:116, 10:110], tmp_path / "psfs.tif"
    turned = ndimage.rotate(sharp, 2, reshape=False, mode="nearest")
    frames = [blurred(one, shake(k + 1), seed=k) for k, one in enumerate((sharp, turned))]
    first = restore(frames, psf=[shake(1), shake(2)], within=box, save_psf=saved)
    again = restore(frames, psf=saved, within=box)
    assert "is repeated" in " ".join(again.attrs["record"]["notices"])
    assert_allclose(again.image, first.image, atol=1e-3)
    whole = restore(frames, psf=saved, strength=0)
    assert "is repeated" not in " ".join(whole.attrs["record"]["notices"])


@pytest.mark.parametrize("options", [{"within": "0:1,0:1"}, {"strength": 0}])
def test_copied_samples_that_the_type_cuts_off_are_counted(options):
    picture = np.full((30, 30), 100, "u2")
    picture[20:23, 10:15] = 300
    result = restore(picture, psf=np.ones((3, 3)), dtype="uint8", **options)
    assert "15 pixels lie beyond the range" in " ".join(result.attrs["record"]["warnings"])


def test_missing_pixels_alpha_and_another_type_are_copied_too(desk):
    holed = desk.astype("f4")
    holed[[5, 22, 40], [5, 40, 50]] = np.nan
    result = restore(holed, within=TEXT, **TOY).image.values[0]
    assert_array_equal(np.isnan(result), np.isnan(holed))
    rgba = np.random.default_rng(0).integers(1, 255, (*desk.shape, 4), "u1")
    result = restore(rgba, within=TEXT, dtype="float32", **TOY).image.values
    outside = ~marked(desk.shape)
    assert_array_equal(result[:3, outside], rgba[outside, :3].T)


def test_a_time_lapse_of_stacks_with_both_masks(desk):
    film = np.stack([specimen((6, 24, 40), seed)[0] for seed in range(2)])
    inside, dust = disc((24, 40), (12, 20), 11), marked((24, 40), np.s_[11:13, 19:21])
    save_stack("film.ome.tif", film, "TZYX")
    options = {"psf": widefield((2, 4, 4)), "each": "t", "within": inside, "mask": dust}
    result = restore("film.ome.tif", "out.zarr", **options)
    stack = result.hyperstack.values[:, 0]
    assert_array_equal(stack[..., ~inside], film[..., ~inside])
    assert (stack[..., inside] != film[..., inside]).mean() > 0.8
    assert_array_equal(result.strength_map > 0, inside)


def test_a_lazy_array_and_a_job_list_take_it(desk):
    expected = restore(desk, within=TEXT, **TOY).image.values[0]
    lazy = unsmear.deconvolve(da.from_array(desk, 25), within=BOX, tile=32, **TOY)
    assert_array_equal(lazy.compute(), expected)
    Path("lists").mkdir()
    Image.fromarray(marked(desk.shape)).save("lists/part.png")
    rows = f'name,frames,within\na,../scan.tif,"{TEXT}"\nb,../scan.tif,part.png\n'
    Path("lists/jobs.csv").write_text(rows)
    batch("lists/jobs.csv", "done", **TOY)
    for name in "ab":
        assert_allclose(tifffile.imread(f"done/{name}.tif"), expected, atol=1)


@pytest.mark.parametrize(
    ("within", "words"),
    [
        ("5:10", "takes rows and columns"),
        ("5,10,20,30", "takes rows and columns"),
        ("[5:10,20:30]", "takes rows and columns"),
        ("-5:10,0:10", "takes rows and columns"),
        ("900:,:", "holds no pixel"),
        ("absent.png", "absent.png"),
        (np.ones((3, 3)), "is 3 × 3 pixels"),
    ],
)
def test_a_bad_part_is_refused(desk, within, words):
    with pytest.raises(InputError, match=words):
        restore("scan.tif", "out.tif", within=within, **TOY)


def test_a_mask_must_mark_something_and_is_not_overwritten(desk):
    with pytest.raises(InputError, match="marks no pixel"):
        restore(desk, within=0 * desk, **TOY)
    tifffile.imwrite("part.tif", desk)
    with pytest.raises(InputError, match="destroy the input"):
        restore(desk, "part.tif", within="part.tif", overwrite=True, **TOY)


def test_the_map_has_the_mean_strength_of_each_cell(desk):
    picture, inside = toys.picture((150, 301)), disc((150, 301), (60, 200), 50)
    options = {"within": inside, "tile": 64, **TOY}
    found = restore(picture, **options).strength_map
    assert found.shape == (50, 101)
    assert_array_equal(found["map_x"][[0, -2, -1]], [1, 298, 300])
    depth = np.minimum(ndimage.distance_transform_edt(inside) / 8, 1)
    expected = (depth * (2 - depth))[:, :300].reshape(50, 3, 100, 3).mean((1, 3))
    assert_allclose(found[:, :100], expected, atol=0.005)
    crop = restore(picture, region="10:100,140:260", **options).strength_map
    assert_allclose(crop, (depth * (2 - depth))[10:100, 140:260], atol=0.005)


def test_denoising_alone_has_no_strength(desk):
    assert not restore(desk, psf=np.pad([[1.0]], 1), graph="known.toml").strength_map.any()
    assert restore(desk, psf=np.ones((3, 3)), graph="known.toml").strength_map.min() == 1


def test_the_store_keeps_the_map_through_a_repair(desk, command):
    words = "restore", "scan.tif", "--graph", "toy.toml", "--within", TEXT, "--tile", 32, "--json"
    command(*words, "-o", "out.zarr", "--report", "page.html")
    assert "Where the blur was removed" in Path("page.html").read_text()
    expected = restore(desk, within=TEXT, **TOY).strength_map
    assert_array_equal(open_store("out.zarr").strength_map, expected)
    for lost in "strength_map", "image/c/0/1":
        shutil.rmtree(f"out.zarr/{lost}")
        assert not verify("out.zarr")["sound"]
        assert json.loads(command(*words, "-o", "out.zarr").out)["tiling"]["resumed"]
        assert verify("out.zarr")["sound"]
        assert_array_equal(open_store("out.zarr").strength_map, expected)
