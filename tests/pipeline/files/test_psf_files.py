import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image
from sample_pictures import speckle
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.inputs.psfs.reading import read_psfs
from unsmear.pipeline.outputs.psfs import check_psf_output, write_psfs
from unsmear.stages.errors import InputError
from unsmear.stages.model.ports import centres_of, label_psfs

GRID = np.array([(y, x) for y in (10, 50) for x in (10, 35, 60)], float)


def stack_of(frames=1, shape=(64, 70)):
    return open_frames([np.zeros(shape)] * frames)


def gaussian(side, sigma):
    profile = np.exp(-0.5 * ((np.arange(side) - side // 2) / sigma) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def kernel_from(item, stack=None):
    return read_psfs([item], stack or stack_of()).values[0, 0, 0]


def random_psfs(shape, centres=None, frames=None):
    kernels = np.random.default_rng(0).random((*shape, 7, 7))
    return label_psfs(kernels / kernels.sum(axis=(3, 4), keepdims=True), centres, frames)


def ome_with_pixels_of(path, pixels, size, unit="µm"):
    sizes = {f"PhysicalSize{a}{key}": v for a in "XY" for key, v in (("", size), ("Unit", unit))}
    tifffile.imwrite(path, pixels, ome=True, metadata=sizes)
    return path


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".png"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 3, 1), (1, 1, 3), (6, 2, 3)])
def test_saved_psfs_read_back(tmp_path, suffix, shape, said):
    stack, psfs = (
        stack_of(shape[1], (64, 70, 3)),
        random_psfs(shape, GRID if shape[0] > 1 else None),
    )
    write_psfs(tmp_path / f"psf{suffix}", psfs, stack)
    found = read_psfs([tmp_path / f"psf{suffix}"], stack)
    assert_allclose(found.values, psfs.values, atol=1e-6)
    assert_allclose(centres_of(found), centres_of(psfs))
    assert not said.notices + said.warnings


def test_a_field_made_by_hand_in_the_documented_format(tmp_path):
    kernels = np.stack([gaussian(9, 0.5 + 0.2 * k) for k in range(6)])
    layout = {"picture_shape": [64, 70], "centres": GRID.tolist()}
    tifffile.imwrite(
        tmp_path / "field.tif",
        5 * kernels,
        metadata={"unsmear": {"psf_layout": json.dumps(layout)}},
    )
    psfs = read_psfs([tmp_path / "field.tif"], stack_of(2))
    assert_allclose(psfs.values[:, 1, 0], kernels, atol=1e-7)


@pytest.mark.parametrize(
    ("centres", "shape", "cause"),
    [
        (GRID, (70, 64), "made for a picture of 70 × 64 pixels, but array 1 is 64 × 70"),
        (GRID[::-1], (64, 70), "row by row"),
        (GRID * 3, (64, 70), "inside the picture"),
    ],
)
def test_a_field_that_does_not_fit_is_refused(tmp_path, centres, shape, cause):
    write_psfs(tmp_path / "field.tif", random_psfs((6, 1, 1), centres), stack_of())
    with pytest.raises(InputError, match=cause):
        read_psfs([tmp_path / "field.tif"], stack_of(shape=shape))


def test_one_saved_psf_suits_any_picture_and_its_use_for_all_frames_is_told(tmp_path, said):
    write_psfs(tmp_path / "psf.tif", random_psfs((1, 1, 1)), stack_of())
    assert read_psfs([tmp_path / "psf.tif"], stack_of(2, (30, 30, 3))).shape == (1, 2, 1, 7, 7)
    assert "all 2 frames are taken to have the same blur" in said.notices[0]


def test_a_frame_that_was_left_out_does_not_get_anothers_psf(tmp_path):
    write_psfs(tmp_path / "psf.tif", random_psfs((1, 1, 1), frames=np.array([0])), stack_of(2))
    with pytest.raises(InputError, match="no kernel for frame 2 of 2"):
        read_psfs([tmp_path / "psf.tif"], stack_of(2))


def test_the_psfs_of_a_result_can_be_given_again():
    psfs = random_psfs((6, 2, 1), GRID)
    assert_allclose(read_psfs([psfs], stack_of(2)).values, psfs.values, rtol=1e-6)


def test_psfs_of_different_sizes_keep_their_origins():
    even, odd = np.zeros((4, 6)), np.zeros((3, 3))
    even[2 + 1, 3 - 3] = odd[1 - 1, 1] = 7
    psfs = read_psfs([even, odd], stack_of(2)).isel(patch=0, c=0)
    assert psfs.sel(frame=0, dy=1, dx=-3) == psfs.sel(frame=1, dy=-1, dx=0) == 1


def test_pages_go_to_frames_or_to_channels_as_their_number_says(tmp_path):
    tifffile.imwrite(tmp_path / "psf.tif", np.stack([gaussian(9, 1), gaussian(9, 0.5)]))
    assert read_psfs([tmp_path / "psf.tif"], stack_of(2)).shape[1:3] == (2, 1)
    assert read_psfs([tmp_path / "psf.tif"], stack_of(1, (64, 70, 2))).shape[1:3] == (1, 2)
    with pytest.raises(InputError, match="2 PSFs for 3 frames"):
        read_psfs([tmp_path / "psf.tif"], stack_of(3))


def test_each_plane_gets_its_channels_psf():
    stack, kernels = (
        open_frames([speckle((3, 2, 20, 20))], "zcyx"),
        [gaussian(9, 1), gaussian(9, 0.5)],
    )
    for given in ([np.stack(kernels)], kernels):
        assert_allclose(read_psfs(given, stack).values[0, 0], kernels * 3, atol=1e-6)


def test_a_grey_psf_saved_as_rgba_is_one_psf(tmp_path):
    levels = np.rint(gaussian(9, 1) * 1500).astype("u1")
    Image.fromarray(levels).convert("RGBA").save(tmp_path / "psf.png")
    psfs = read_psfs([tmp_path / "psf.png"], stack_of(1, (64, 70, 3)))
    assert_allclose(psfs.values[0, 0], [levels / levels.sum()], atol=1e-7)


def test_of_a_bead_stack_the_focused_plane_is_used(tmp_path, said):
    planes = np.stack([gaussian(21, sigma) for sigma in (3, 2, 1, 2.5)]).astype("f4")
    tifffile.imwrite(tmp_path / "psf.tif", planes, imagej=True, metadata={"axes": "ZYX"})
    assert_allclose(kernel_from(tmp_path / "psf.tif"), planes[2], atol=1e-6)
    assert "plane, 3" in said.notices[0]


@pytest.mark.parametrize(("level", "noise"), [(100, 0), (100, 3), (0, 3), (3000, 10)])
def test_a_background_is_removed(level, noise, said):
    true = gaussian(41, 2)
    measured = (
        1000 * true / true.max() + level + np.random.default_rng(0).normal(0, noise, true.shape)
    )
    assert np.abs(kernel_from(measured) - true).sum() < 0.01 + 0.006 * noise
    assert "background" in said.notices[0]


RADII = np.hypot(*np.mgrid[-10:11, -10:11])


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((9, 9)),
        np.ones((1, 9)),
        np.eye(11),
        RADII <= 10.5,
        RADII <= 12,
        gaussian(9, 2),
        gaussian(7, 3),
        gaussian(15, 3),
        (1 + (RADII / 3) ** 2) ** -1.5,
        np.sinc(RADII / 3) ** 2,
    ],
)
def test_a_true_psf_that_reaches_its_edge_is_left_alone(kernel, said):
    expected = label_psfs((kernel / kernel.sum())[None, None, None]).values[0, 0, 0]
    assert_allclose(kernel_from(kernel), expected, atol=1e-7)
    assert not said.notices


def test_a_dark_psf_on_white_gets_a_warning(said):
    kernel_from(255 - 255 * np.eye(15))
    assert "dark on white" in said.warnings[0]


def test_a_psf_on_finer_pixels_is_resampled(tmp_path, said):
    stack = open_frames([ome_with_pixels_of(tmp_path / "a.tif", speckle((64, 70)), 0.25)])
    kernel = kernel_from(
        ome_with_pixels_of(tmp_path / "psf.tif", gaussian(81, 7.5), 100, "nm"), stack
    )
    assert np.abs(kernel - gaussian(len(kernel), 3)).sum() < 0.02
    assert "0.1 micrometers, and the picture of 0.25" in said.warnings[0]


def test_a_psf_on_coarser_pixels_is_refused_with_both_sizes(tmp_path):
    stack = open_frames([ome_with_pixels_of(tmp_path / "a.tif", speckle((64, 70)), 0.25)])
    with pytest.raises(InputError, match=r"0\.5 micrometers, and the picture of 0\.25"):
        kernel_from(ome_with_pixels_of(tmp_path / "psf.tif", gaussian(9, 1), 0.5), stack)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_a_print_resolution_is_not_a_pixel_size(tmp_path, suffix, said):
    Image.fromarray(speckle((64, 70))).save(tmp_path / f"a{suffix}", dpi=(300, 300))
    Image.fromarray(np.eye(5, dtype="u1")).save(tmp_path / f"psf{suffix}", dpi=(72, 72))
    kernel = kernel_from(tmp_path / f"psf{suffix}", open_frames([tmp_path / f"a{suffix}"]))
    assert_allclose(kernel, np.eye(5) / 5)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.zeros((5, 5)), "is empty"),
        (np.zeros((0, 5)), "is empty"),
        (np.full((5, 5), np.nan), "NaN"),
        (np.ones((65, 5)), r"\(5 × 65\) is larger than the picture \(70 × 64\)"),
        (np.ones((2000, 2000), bool), "limits are 1025 a side"),
        (speckle((9, 9, 2)), "has 2 channels, but the picture has 1"),
    ],
)
def test_an_unusable_psf_is_refused(kernel, cause):
    with pytest.raises(InputError, match=cause):
        kernel_from(kernel)


def test_psfs_are_not_saved_in_a_lossy_format(tmp_path):
    with pytest.raises(InputError, match=r"\.tif, \.fits or \.png"):
        check_psf_output(tmp_path / "psf.jpg")


@pytest.mark.parametrize("count", [3, 4])
def test_a_stack_of_psfs_that_was_saved_as_colour_still_gives_one_for_each_frame(tmp_path, count):
    kernels = np.stack([gaussian(11, 0.5 + 0.1 * k) for k in range(count)])
    tifffile.imwrite(tmp_path / "psf.tif", kernels, photometric="rgb", planarconfig="separate")
    psfs = read_psfs([tmp_path / "psf.tif"], stack_of(count))
    assert_allclose(psfs.values[0, :, 0], kernels, atol=1e-6)
