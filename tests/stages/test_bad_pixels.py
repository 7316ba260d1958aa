"""Pixels that never passed through the lens are left out, and the scene's own are not."""

import numpy as np
import pytest
import tifffile
from counted import bell, exposed, stars
from PIL import Image
from scipy import ndimage
from shaken import blurred, cartoon, pair, psnr, scene, shake, streak
from stage_calls import loaded
from unsmear.pipeline import restore
from unsmear.stages.model import label_psfs
from unsmear.stages.operators.warp import translation
from unsmear.stages.prepare.register import Register, register

SHARP, KERNEL = scene(192), bell(1.5)
FRAME = blurred(SHARP, KERNEL).astype("f4")
Y, X = np.indices(SHARP.shape)
SPOTS = np.random.default_rng(0).random(SHARP.shape) < 6e-4
WEDGE = X < 70 - Y / 3
DISTURBANCES = {
    "hot pixels": (SPOTS, 5),
    "dead pixels": (SPOTS, 0),
    "a dead column": (X == 77, 0),
    "a hot row": (Y == 40, 1.5),
    "a cosmic ray": ((Y - 50 == (X - 90) // 2) & (abs(X - 100) < 9), 4),
    "a black wedge": (WEDGE, 0),
    "a white wedge": (WEDGE, 1),
    "a gap between tiles": (abs(X - 90) < 6, -2),
}


def run(frame, psf=KERNEL, **options):
    result = restore(frame, psf=psf, workers=1, **options)
    return result.image.values[0], result.attrs["record"]


@pytest.mark.parametrize(
    ("name", "blur"),
    [(name, "soft") for name in DISTURBANCES]
    + [(name, "shaken") for name in DISTURBANCES if name != "a cosmic ray"],
)
def test_a_disturbance_costs_no_more_than_with_a_mask_and_changes_no_psf(name, blur):
    (where, value), kernel = DISTURBANCES[name], KERNEL if blur == "soft" else shake(3)
    frame, rest = np.where(where, value, blurred(SHARP, kernel)), ~ndimage.binary_dilation(where)
    (found, record), (masked, _) = run(frame, kernel), run(frame, kernel, mask=where)
    assert psnr(found[rest], SHARP[rest]) > psnr(masked[rest], SHARP[rest]) - 1
    (notice,) = record["notices"]
    assert "were left out" in notice and not record["warnings"]


def test_under_a_thin_trail_a_lamps_track_stays_and_a_cosmic_ray_needs_a_mask():
    where, value = DISTURBANCES["a cosmic ray"]
    trail, rest = shake(3), ~ndimage.binary_dilation(where)
    lamps = blurred(np.where(SPOTS, 60, SHARP), trail)
    assert run(lamps, trail)[1]["pixels"]["defects"] == 0
    frame = blurred(SHARP, trail)
    (clean, _), (masked, _) = (
        run(frame, trail),
        run(np.where(where, value, frame), trail, mask=where),
    )
    assert psnr(masked[rest], SHARP[rest]) > psnr(clean[rest], SHARP[rest]) - 0.5


def test_the_switch_turns_the_search_off():
    frame = np.where(SPOTS, 5, FRAME)
    result, record = run(frame, overrides={"load.bad_pixels": False})
    assert record["pixels"]["defects"] == 0
    assert psnr(result, SHARP) < psnr(run(frame)[0], SHARP) - 5


def test_what_is_found_does_not_depend_on_the_tiles():
    frame = np.where(WEDGE, 0, np.where(SPOTS | (X == 128), 5, FRAME))
    whole, tiled = (run(frame, tile=tile)[1]["pixels"] for tile in (192, 50))
    assert whole == tiled and whole["absent"] == WEDGE.sum()
    assert whole["defects"] >= ((SPOTS | (X == 128)) & ~WEDGE).sum()


def test_fill_comes_out_as_it_went_in():
    result, _ = run(np.where(WEDGE, 7, FRAME * 3000 + 500).astype("u2"))
    assert (result[WEDGE] == 7).all()


def test_a_stated_no_data_value_is_missing_and_is_kept(tmp_path):
    frame = np.where(SPOTS | WEDGE, -9999, FRAME * 3000).astype("i2")
    tifffile.imwrite(tmp_path / "a.tif", frame, extratags=[(42113, "s", 0, "-9999", True)])
    result, _ = run(tmp_path / "a.tif", out=tmp_path / "b.tif")
    np.testing.assert_array_equal(result == -9999, frame == -9999)
    assert psnr(result[frame > 0] / 3000, SHARP[frame > 0]) > psnr(FRAME, SHARP) + 3
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages[0].tags[42113].value == "-9999"


def test_what_lies_under_transparent_pixels_has_no_effect(tmp_path):
    results = []
    for seed in (0, 1):
        hidden = np.where(WEDGE, np.random.default_rng(seed).random(X.shape), FRAME)
        samples = (np.dstack([hidden, ~WEDGE]) * 255).round().astype("u1")
        Image.fromarray(samples).save(tmp_path / f"{seed}.png")
        results.append(run(tmp_path / f"{seed}.png")[0][~WEDGE])
    np.testing.assert_array_equal(*results)


def test_dithered_frames_are_aligned_on_the_scene_and_not_on_the_defects():
    faint = 0.1 * scene(220)
    frames = [blurred(faint, KERNEL, seed=at)[at : at + 192, :192] for at in (9, 0)]
    aligned = register(loaded(*(np.where(SPOTS, 5, frame) for frame in frames)), Register())
    np.testing.assert_allclose(aligned.transforms[1], translation(9, 0), atol=0.3)


SCENES = {
    "stars": exposed(stars()[0], bell(1.1)),
    "smooth with little noise": blurred(ndimage.gaussian_filter(SHARP, 1), KERNEL, 0.001),
    "a straight edge": blurred(SHARP * np.where(X < 100, 0.1, 1), shake(1)),
    "white paper": blurred(np.where(WEDGE, 1.2, SHARP), KERNEL).clip(0, 1),
    "bright lamps": blurred(np.where(SPOTS, 400, SHARP), shake(1)).clip(0, 1),
    "a drawing": cartoon(192)[0],
    "sharp with thin lines": blurred(np.where(X % 40, SHARP, 0) + SPOTS / 4, bell(0.45), 0.01),
}


@pytest.mark.parametrize("name", SCENES)
def test_the_scenes_own_pixels_stay(name):
    assert loaded(SCENES[name]).read(0, slice(0, 192), slice(0, 192))[1].all()


def small_spots(width):
    places = np.random.default_rng(0).random(X.shape) < 2e-3
    light = 3000 * ndimage.gaussian_filter(1.0 * places, width) + 20
    return np.random.default_rng(1).poisson(light).astype("u2")


@pytest.mark.parametrize(
    "frame",
    [small_spots(0.6), small_spots(0.8), SCENES["sharp with thin lines"], SCENES["a drawing"]],
    ids=["spots", "wider spots", "lines", "a drawing"],
)
def test_a_psf_that_is_far_too_wide_makes_no_defects_of_the_scene(frame):
    frames = loaded(frame, psfs=label_psfs(bell(4, 25)[None, None, None]))
    assert frames.read(0, slice(0, 192), slice(0, 192))[1].all()


@pytest.mark.parametrize("other", [bell(2.6), shake(4)])
def test_one_psf_for_frames_that_it_does_not_fit_gets_a_warning(other):
    _, record = run([FRAME, blurred(SHARP, other, seed=1)])
    assert "contradict each other" in " ".join(record["warnings"])


def test_saved_psfs_give_their_runs_picture_again(tmp_path):
    frames = [(frame.clip(0, 1) ** 0.45 * 255).astype("u1") for frame in pair(scene(160))]
    first, _ = run(frames, None, save_psf=tmp_path / "psf.tif")
    again, record = run(frames, tmp_path / "psf.tif")
    assert np.abs(first.astype(int) - again).max() <= 1 and not record["warnings"]


def test_a_straight_trail_gets_the_halo_that_hides_its_seams():
    frame = blurred(scene(400), streak(35))
    (tiled, record), (whole, _) = (run(frame, streak(35), tile=tile) for tile in (100, 400))
    assert np.std(tiled - whole) < 10 ** (-55 / 20)
    assert record["tiling"]["halo"] > run(frame, KERNEL, tile=100)[1]["tiling"]["halo"]
