import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from stacked import BACKGROUND, gain, specimen, widefield
from unsmear.pipeline import plan, restore
from unsmear.pipeline.run import budget
from unsmear.stages.operators import voxels
from unsmear.stages.volumes.pedestal import above_noise, pedestal_of

QUICK = {"image.counts.iterations": 2}


def background_of(result):
    (found,) = (s["choices"] for s in result.record["stages"] if s["table"] == "background")
    (level,) = found["background"]
    return level


def restored(counts, psf=None, **options):
    psf = widefield() if psf is None else psf
    return restore(counts, psf=psf, axes="zyx", dtype="float32", **options)


def test_a_stack_cut_from_a_thicker_specimen_gains_at_every_face():
    counts, truth = specimen()
    result = restored(counts)
    sharp = result["hyperstack"].values[0]
    assert gain(sharp, counts, truth) > 6
    for face in (
        np.s_[:2],
        np.s_[-2:],
        np.s_[:, :3],
        np.s_[:, -3:],
        np.s_[..., :3],
        np.s_[..., -3:],
    ):
        assert gain(sharp[face], counts[face], truth[face]) > 2
    # At the faces, light from outside cannot be told from the stack's own.
    inner = np.s_[3:-3, 8:-8, 8:-8]
    assert sharp[inner].sum() == pytest.approx(truth[inner].sum(), rel=0.02)
    assert sharp.sum() == pytest.approx(truth.sum(), rel=0.075)
    assert background_of(result) == pytest.approx(BACKGROUND, abs=3)
    assert not result.record["warnings"]


def test_dark_objects_on_a_bright_ground_are_not_clipped():
    rng = np.random.default_rng(0)
    absorbed = ndimage.gaussian_filter(1.0 * (rng.random((24, 58, 66)) < 4e-4), (1.5, 3, 3))
    scene = 3000 * np.exp(-2 * absorbed / absorbed.max())
    counts = rng.poisson(signal.fftconvolve(scene, widefield(), "valid"))
    result, truth = restored(counts.astype(np.uint16)), scene[5:-5, 9:-9, 9:-9]
    assert background_of(result) < truth.min()
    assert gain(result["image"].values, counts, truth) > 3
    assert result["image"].min() < counts.min() - 200
    assert not result.record["warnings"]


def beside_an_empty_field(slope):
    """Wide enough that the darkest part holds no specimen. The ground falls away from it."""
    ground = BACKGROUND + slope * np.arange(260)[::-1] + np.zeros((14, 40, 1))
    counts = np.pad(specimen()[0], [(0, 0), (0, 0), (0, 212)])
    ground[..., :48] -= BACKGROUND
    return (counts + np.random.default_rng(0).poisson(ground)).astype(np.uint16)


def test_an_uneven_ground_is_not_taken_for_dark_objects():
    result = restored(beside_an_empty_field(0.1), overrides=QUICK)
    assert background_of(result) == pytest.approx(BACKGROUND, abs=3)
    assert not result.record["warnings"]


@pytest.mark.parametrize(
    "counts", [specimen()[0], beside_an_empty_field(0)], ids=["full", "sparse"]
)
def test_a_psf_that_is_too_wide_gets_a_warning(counts):
    wide = ndimage.gaussian_filter(widefield(), 2)
    (warning,) = restored(counts, wide, overrides=QUICK).record["warnings"]
    assert "the PSF is too wide for the stack" in warning


def test_noise_that_is_not_white_is_not_blamed_on_the_psf():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(100, 9, (14, 40, 48)), 0.5)
    assert not restored(noise, overrides=QUICK).record["warnings"]


def test_a_part_that_is_darker_than_the_background_stays_dark():
    counts = specimen()[0].copy()
    counts[:, :, :20] = np.random.default_rng(0).poisson(4, (14, 40, 20))
    sharp = restored(counts, overrides={"frames.background": BACKGROUND})["image"].values
    assert sharp[:, :, :12].mean() == pytest.approx(4, abs=2)


def test_tiles_in_three_dimensions_agree_with_the_whole(monkeypatch):
    counts, _ = specimen((44, 56, 24))
    whole = restored(counts)["image"].values
    monkeypatch.setattr(
        budget,
        "choose_tiling",
        lambda shape, own, *_: budget.fixed_tiling(shape, (23, 29, 24), own),
    )
    tiled = restored(counts)
    assert tiled.record["tiling"]["tiles"] == 4
    error = np.sqrt(np.mean((tiled["image"].values - whole) ** 2)) / np.ptp(whole)
    assert 0 < error < min(10 ** (-50 / 20), tiled.record["tiling"]["halo_error"])


def test_less_memory_gives_tiles_that_are_cut_along_z_too():
    huge = dask.array.ones((900, 2000, 2000), dtype="u2", chunks=(50, 500, 500))
    found = plan(huge, "out.zarr", psf=widefield(), axes="zyx", memory="500MB")
    assert found["memory"]["peak"] <= 500e6
    assert found["tiling"]["planes"] < 300
    assert found["tiling"]["halo_planes"] >= 5


def test_a_mask_with_planes_hides_voxels_in_those_alone():
    counts, truth = specimen()
    spoilt, mask = counts.copy(), np.zeros(counts.shape, np.uint8)
    spoilt[6, 10:30, 10:30], mask[6, 10:30, 10:30] = 3000, 1
    sharp = restored(spoilt, mask=mask)["image"].values
    assert gain(sharp[5:8], counts[5:8], truth[5:8]) > 5


def test_two_frames_of_a_stack_give_more_than_one():
    counts, truth = specimen()
    first = np.random.default_rng(1).binomial(counts, 0.5).astype(np.uint16)
    one, both = (
        restore(frames, psf=widefield(), axes="zyx", dtype="float32")["image"].values
        for frames in ([first], [first, counts - first])
    )
    assert gain(both, one, truth / 2) > 0.1


def test_bins_on_a_shifted_lattice_are_direct_sums():
    values = np.random.default_rng(0).random((5, 7, 9))
    padded = np.pad(values, [(1, 0), (0, 1), (3, 0)])
    direct = padded.reshape(3, 2, 4, 2, 3, 4).sum((1, 3, 5))
    assert_allclose(voxels.bin_sums(values, (2, 2, 4), (1, 0, 3)), direct, rtol=1e-5)


@pytest.mark.parametrize("step", [0.4, 1.7])
def test_a_resampled_gaussian_keeps_its_centre_and_its_width(step):
    bell = np.exp(-0.5 * ((np.arange(40) - 20) / 3) ** 2)
    new = voxels.regridding(40, step) @ bell
    assert_allclose(new[5:-5], new[::-1][5:-5], atol=1e-4)
    assert voxels.half_widths(new)[0] * step == pytest.approx(2.355 * 3, rel=0.03)


@pytest.mark.parametrize("offset", [0, 100])
def test_a_measured_psf_loses_its_offset_and_noise_but_not_its_cones(offset):
    true = widefield((8, 24, 24))
    true = 3000 * true / true.max()
    measured = np.random.default_rng(0).normal(true + offset, 3)
    level, noise = pedestal_of(measured)
    bare = above_noise(measured - level, noise)
    assert bare.sum() == pytest.approx(true.sum(), rel=0.06)
    assert bare[0].sum() == pytest.approx(true[0].sum(), rel=0.15)
    assert (measured - level).clip(0).sum() > 1.08 * true.sum(), "clipping alone must not pass"


@pytest.mark.parametrize("radii", [(2, 4, 4), (5, 9, 9), (8, 24, 24)])
def test_a_computed_psf_has_no_pedestal(radii):
    assert pedestal_of(widefield(radii)) is None
    assert pedestal_of(ndimage.gaussian_filter(widefield(radii), 1)) is None
