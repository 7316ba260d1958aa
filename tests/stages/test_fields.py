"""Blur that changes across the picture."""

import numpy as np
import pytest
from scipy import ndimage
from shaken import blurred, pair, psnr, scene, shake, trail
from stage_calls import choices, loaded
from unsmear.pipeline import restore
from unsmear.stages.errors import InputError
from unsmear.stages.estimate.field.fit import FitField, fit_field
from unsmear.stages.estimate.field.grid import Grid, grid
from unsmear.stages.estimate.field.models import shake_model
from unsmear.stages.final.deconvolve import Deconvolve, deconvolve
from unsmear.stages.model.ports import centres_of, label_psfs
from unsmear.stages.model.psfs import kernels_at
from unsmear.stages.operators.kernels import centroid, resized
from unsmear.stages.prepare.crop import Crop, crop

SHARP = scene(256)


def disc(radius):
    kernel = np.clip(radius + 0.5 - np.hypot(*np.mgrid[-6:7, -6:7]), 0, 1)
    return kernel / kernel.sum()


def drifting_focus():
    """A frame whose defocus grows to the right, and the field that made it."""
    columns, radii = np.linspace(0, 255, 5), np.linspace(1, 4, 5)
    shares = [np.interp(np.arange(256), columns, unit) for unit in np.eye(5)]
    frame = sum(
        share * blurred(SHARP, disc(r), 0.002) for share, r in zip(shares, radii, strict=True)
    )
    kernels = np.array([disc(radius) for radius in radii] * 2)[:, None, None]
    return frame, label_psfs(kernels, [(y, x) for y in (0, 255) for x in columns])


def passed(frames, psf, rows=slice(0, 256), columns=slice(0, 256)):
    image = deconvolve(frames.window(rows, columns), psf, Deconvolve())
    return frames.to_samples(image.values)[0][0]


def test_a_field_is_bilinear_between_its_patches_and_constant_beyond():
    _, field = drifting_focus()
    between = resized(kernels_at(field, 77, 255 / 16), 13)[0, 0]
    np.testing.assert_allclose(between, 0.75 * disc(1) + 0.25 * disc(1.75), atol=1e-6)
    np.testing.assert_allclose(resized(kernels_at(field, -9, 999), 13)[0, 0], disc(4), atol=1e-6)


def test_a_given_field_beats_the_middles_psf_at_the_sides_and_leaves_no_seam():
    frame, field = drifting_focus()
    frames = loaded(frame)
    result, uniform = passed(frames, field), passed(frames, field.isel(patch=[2]))
    for side in (np.s_[:, :48], np.s_[:, -48:]):
        assert psnr(result[side], SHARP[side]) > psnr(uniform[side], SHARP[side]) + 3
    tile = passed(frames, field, slice(30, 256), slice(53, 256))
    assert psnr(tile[48:, 48:], result[78:, 101:]) > psnr(result, SHARP) + 12


def test_a_field_of_equal_psfs_gives_the_uniform_result():
    frames, one = loaded(blurred(SHARP, shake(1))), shake(1)[None, None, None]
    field = label_psfs(one.repeat(4, 0), [(0, 0), (0, 255), (255, 0), (255, 255)])
    assert psnr(passed(frames, field), passed(frames, label_psfs(one))) > 55


def test_a_roll_moves_each_point_across_its_radius():
    model = shake_model(np.array([(0, -100), (0, 100)]), frames=1, size=13)
    model.parts[0, 6, 6, 6] = 1  # the seventh of nine angles: 3 px at a radius of 100
    kernels = model.kernels(np.array([(0, 100), (100, 0), (0, 0)]))[:, 0]
    peaks = [np.unravel_index(kernel.argmax(), kernel.shape) for kernel in kernels]
    assert peaks == [(3, 6), (6, 9), (6, 6)]


def test_blank_patches_and_outliers_take_their_psfs_from_the_others():
    sharp = SHARP.copy()
    sharp[:80, :80] = 0.5
    frames, true = loaded(*pair(sharp)), np.array([shake(1), shake(2)])[None, :, None]
    patches = grid(
        frames, crop(frames, Crop()), label_psfs(true), Grid(min_gain=0, size=64, count=4)
    )
    local = true.repeat(16, 0)
    local[[0, 10]] = trail(np.array([np.linspace(-6, 6, 50)] * 2), 15)
    field = fit_field(patches, label_psfs(local, centres_of(patches)), FitField(iterations=3))
    errors = np.linalg.norm(resized(field.values, 15) - true, axis=(3, 4))
    assert errors.max() < 0.5 * np.linalg.norm(shake(1))
    assert np.abs(centroid(field.values[:, 0])).max() < 0.2


def rolled(sharp, seed):
    rng = np.random.default_rng(seed)
    path = ndimage.gaussian_filter1d(rng.normal(size=(3, 24)), 2).cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= [[4], [4], [0.06]] / np.ptp(path, axis=1, keepdims=True)
    centre, total = (np.array(sharp.shape) - 1) / 2, 0
    for y, x, angle in path.T:
        turn = np.array([[1, -angle], [angle, 1]])
        total += ndimage.affine_transform(
            sharp, turn, centre - turn @ centre + (y, x), order=1, mode="mirror"
        )
    return total / 24 + 0.003 * rng.normal(size=sharp.shape)


def test_a_field_is_chosen_when_the_camera_rolls_and_only_then():
    small = {"grid.size": 80, "grid.count": 4, "field.iterations": 5}
    frames = [rolled(SHARP, seed) for seed in (1, 2)]
    result = restore(frames, overrides=small)
    uniform = restore(frames, overrides={"grid.size": 200})
    assert choices(result)["chosen.blur"] == "field"
    assert psnr(result["image"].values, SHARP, 8) > psnr(uniform["image"].values, SHARP, 8) + 2
    assert restore(pair(SHARP), overrides=small).sizes["patch"] == 1


@pytest.mark.parametrize(("size", "cause"), [(32, "too small for a blur"), (250, "do not fit")])
def test_a_grid_that_cannot_work_is_refused(size, cause):
    frames, psf = loaded(SHARP), label_psfs(shake(1, 20, 41)[None, None, None])
    with pytest.raises(InputError, match=cause):
        grid(frames, crop(frames, Crop()), psf, Grid(min_gain=0, size=size))


def test_a_grid_that_is_off_is_empty_even_where_it_would_always_be_cut():
    frames = loaded(blurred(SHARP, shake(1)))
    ports = frames, crop(frames, Crop()), label_psfs(shake(1)[None, None, None])
    counts = [grid(*ports, Grid(enabled=on, min_gain=0)).sizes["patch"] for on in (True, False)]
    assert counts == [9, 0]
