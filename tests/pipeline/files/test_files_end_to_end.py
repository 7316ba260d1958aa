"""Faults that users of other tools met with their files, tried through `restore`."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from sample_pictures import SRGB, camera_exif, speckle, with_alpha
from scipy import ndimage
from unsmear.pipeline import InputError, restore
from unsmear.pipeline.inputs.frames import open_frames

HOOK = np.zeros((7, 7))
HOOK[3, 1:6], HOOK[4:7, 5], HOOK[3, 3] = 1, 1, 3
HOOK /= HOOK.sum()
BELL = np.outer(*[np.exp(-0.5 * (np.arange(-12, 13) / 1.3) ** 2)] * 2)
BELL /= BELL.sum()


def scene(seed=0):
    blocks = np.random.default_rng(seed).uniform(0.2, 0.8, (10, 12))
    return np.kron(blocks, np.ones((6, 6)))


def blurred(sharp, psf=HOOK):
    noise = np.random.default_rng(1).normal(0, 0.002, sharp.shape)
    return ndimage.convolve(sharp, psf, mode="nearest") + noise


def photo(channels=3):
    return np.dstack([np.rint(255 * blurred(scene(k))) for k in range(channels)]).astype("u1")


def error(found, true):
    return np.sqrt(np.mean((found - true)[..., 6:-6, 6:-6] ** 2))


def restored(*frames, **options):
    return restore(list(frames), workers=1, **options)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".ome.tif", ".fits", ".zarr"])
def test_every_colour_is_restored_with_one_psf_and_alpha_is_carried_through(tmp_path, suffix):
    rgba = np.dstack([photo(), speckle(scene().shape)])
    Image.fromarray(rgba).save(tmp_path / "in.png")
    restored(tmp_path / "in.png", out=tmp_path / f"out{suffix}", psf=HOOK)
    stack = open_frames([tmp_path / f"out{suffix}"])
    found = with_alpha(stack)
    assert (stack.colour, found.dtype) == (True, np.uint8)
    assert_array_equal(found[3], rgba[..., 3])
    for k in range(3):
        assert error(found[k] / 255, scene(k)) < 0.5 * error(rgba[..., k] / 255, scene(k))


def test_a_psf_in_counts_gives_the_same_result_as_a_normalised_one(tmp_path):
    Image.fromarray(np.rint(HOOK * 10 * 3000).astype("u2")).save(tmp_path / "psf.png")
    frame = blurred(scene())
    results = [restored(frame, psf=psf)["image"] for psf in (HOOK, 7 * HOOK, tmp_path / "psf.png")]
    assert_allclose(results[1], results[0], atol=1e-4)
    assert_allclose(results[2], results[0], atol=1e-4)


@pytest.mark.parametrize("shape", [(7, 7), (8, 8), (7, 10), (8, 7)])
def test_a_point_returns_to_its_place_whatever_the_psfs_sides(shape):
    psf = np.zeros(shape)
    psf[:7, :7] = HOOK
    frame = 0.1 + np.random.default_rng(0).normal(0, 0.001, (48, 52))
    top, left = 20 - shape[0] // 2, 31 - shape[1] // 2
    frame[top : top + shape[0], left : left + shape[1]] += 0.8 * psf
    found = restored(frame, psf=psf)["image"].values[0] - 0.1
    assert np.unravel_index(found.argmax(), found.shape) == (20, 31)
    assert found[20, 31] > 3 * np.sort(found, axis=None)[-2]


def test_a_measured_psf_on_a_noisy_background_does_as_well_as_the_true_one():
    frame = blurred(scene(), BELL)
    measured = np.random.default_rng(0).normal(200 + 4000 * BELL / BELL.max(), 4).astype("u2")
    result = restored(frame, psf=measured)
    assert any("background" in notice for notice in result.attrs["record"]["notices"])
    best = error(restored(frame, psf=BELL)["image"].values, scene())
    assert error(result["image"].values, scene()) < 1.1 * best


def save_calibrated(path, pixels, size, **metadata):
    metadata |= {"PhysicalSizeX": size, "PhysicalSizeY": size}
    tifffile.imwrite(path, pixels.astype("f4"), ome=True, metadata=metadata)
    return path


def test_a_psf_of_another_pixel_size_is_resampled_or_refused(tmp_path):
    frame = save_calibrated(tmp_path / "in.tif", blurred(scene()), 0.3)
    fine = save_calibrated(tmp_path / "fine.tif", np.kron(HOOK, np.ones((3, 3))), 0.1)
    assert_allclose(
        restored(frame, psf=fine)["image"], restored(frame, psf=HOOK)["image"], atol=1e-3
    )
    with pytest.raises(InputError, match=r"0\.6 micrometers, and the picture of 0\.3"):
        restored(frame, psf=save_calibrated(tmp_path / "coarse.tif", HOOK, 0.6))


def test_saved_psfs_give_the_same_result_again(tmp_path):
    frames = blurred(scene()), blurred(scene(), HOOK.T)
    first = restored(*frames, psf=[HOOK, HOOK.T], save_psf=tmp_path / "psf.tif")
    assert_allclose(restored(*frames, psf=tmp_path / "psf.tif")["image"], first["image"], atol=1e-3)


def test_the_psfs_of_a_result_or_its_store_can_be_given_again(tmp_path):
    rgba = np.dstack([photo(), speckle(scene().shape)])
    first = restored(rgba, out=tmp_path / "first.zarr", psf=HOOK)
    for psf in (first["psf"], tmp_path / "first.zarr"):
        assert_allclose(restored(rgba, psf=psf)["psf"], first["psf"], atol=1e-6)


def test_a_last_frame_that_a_store_left_out_does_not_get_anothers_psf(tmp_path):
    frames = [blurred(scene())] * 2
    assert restored(*frames, out=tmp_path / "first.zarr")["frame"].values.tolist() == [0]
    with pytest.raises(InputError, match="no kernel for frame 2 of 2"):
        restored(*frames, psf=tmp_path / "first.zarr")


@pytest.mark.parametrize("source", [".jpg", ".png"])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".ome.tif"])
def test_a_photos_profile_notes_and_resolution_reach_the_upright_output(tmp_path, source, suffix):
    notes = {"icc_profile": SRGB, "exif": camera_exif(orientation=6), "dpi": (300, 150)}
    Image.fromarray(photo()).save(tmp_path / f"in{source}", **notes)
    restored(tmp_path / f"in{source}", out=tmp_path / f"out{suffix}", psf=HOOK)
    with Image.open(tmp_path / f"out{suffix}") as image:
        exif = image.getexif()
        assert image.size == scene().shape
        assert image.info["icc_profile"] == SRGB
        assert_allclose(np.array(image.info["dpi"], float), (150, 300), atol=0.1)
        assert (exif[271], exif.get(274, 1)) == ("Acme", 1)
        assert exif.get_ifd(34665) == {33434: 1 / 8, 36867: "2020:01:02 03:04:05"}
        assert exif.get_ifd(34853)[2] == (50, 5, 0)
    original = open_frames([tmp_path / f"in{source}"]).metadata
    assert open_frames([tmp_path / f"out{suffix}"]).metadata.exif == original.exif


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".fits", ".zarr"])
def test_a_microscopes_planes_channels_and_pixel_size_reach_the_output(tmp_path, suffix):
    sharp = np.stack([scene(k) for k in range(4)]).reshape(2, 2, *scene().shape)
    psfs = HOOK, HOOK.T
    stack = np.array([[blurred(*pair) for pair in zip(z, psfs, strict=True)] for z in sharp])
    described = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeZ": 2}
    save_calibrated(tmp_path / "in.tif", stack, 0.325, **described)
    restored(tmp_path / "in.tif", out=tmp_path / f"out{suffix}", psf=list(psfs))
    output = open_frames([tmp_path / f"out{suffix}"])
    metadata = output.metadata
    assert (metadata.planes, metadata.channel_names) == (2, ("DAPI", "GFP"))
    assert (metadata.pixel_size, metadata.plane_spacing, metadata.unit) == (
        (0.325, 0.325),
        2,
        "micrometer",
    )
    assert error(with_alpha(output).reshape(sharp.shape), sharp) < 0.5 * error(stack, sharp)
    if "tif" in suffix:
        with tifffile.TiffFile(tmp_path / f"out{suffix}") as tiff:
            assert_allclose(tiff.pages.first.get_resolution("micrometer"), 1 / 0.325)


def test_sky_coordinates_and_counts_reach_the_output(tmp_path):
    sky = WCS(naxis=2)
    sky.wcs.ctype, sky.wcs.crval = ["RA---TAN", "DEC--TAN"], [250.4, 36.5]
    sky.wcs.cd = [[-2e-4, 1e-4], [1e-4, 2e-4]]
    header = sky.to_header()
    header["OBJECT"] = "M 13"
    cube = np.stack([50000 * blurred(scene())] * 2).astype("u2")
    fits.writeto(tmp_path / "in.fits", cube, header, checksum=True)
    restored(tmp_path / "in.fits", out=tmp_path / "via.zarr", psf=HOOK)
    for source in ("in.fits", "via.zarr"):
        restored(tmp_path / source, out=tmp_path / "out.fits", psf=np.ones((1, 1)), overwrite=True)
        with fits.open(tmp_path / "out.fits", checksum=True, memmap=False) as (part,):
            assert (part.header["OBJECT"], part.data.dtype) == ("M 13", np.uint16)
            assert_allclose(part.data.mean(), cube.mean(), rtol=0.01)
            assert_allclose(WCS(part.header).all_pix2world(5, 50, 0), sky.all_pix2world(5, 50, 0))
    lossy = restored(tmp_path / "in.fits", out=tmp_path / "out.tif", psf=HOOK)
    assert any("sky coordinates" in warning for warning in lossy.attrs["record"]["warnings"])


def test_map_coordinates_reach_the_output(tmp_path):
    tags = {33550: (12, (30.0, 30.0, 0.0)), 34735: (3, (1, 1, 0, 1, 1024, 0, 1, 1))}
    extra = [(code, kind, len(value), value) for code, (kind, value) in tags.items()]
    tifffile.imwrite(tmp_path / "in.tif", photo(), extratags=extra)
    restored(tmp_path / "in.tif", out=tmp_path / "out.tif", psf=HOOK)
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert tiff.geotiff_metadata["ModelPixelScale"] == [30, 30, 0]


def test_corrupt_pixels_are_named_and_leave_no_output(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "in.jpg")
    (tmp_path / "in.jpg").write_bytes((tmp_path / "in.jpg").read_bytes()[:-500])
    with pytest.raises(InputError, match=r"in\.jpg.*truncated"):
        restored(tmp_path / "in.jpg", out=tmp_path / "out.png", psf=HOOK)
    assert [path.name for path in tmp_path.iterdir()] == ["in.jpg"]
