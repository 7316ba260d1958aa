"""The sensor's figures, the final pass for photon counts, and the PSF from points."""

import numpy as np
import pytest
import xarray as xr
from counted import OFFSET, SKY, bell, exposed, fluxes, root_error, stars
from scipy import ndimage, optimize, signal
from shaken import blurred, kernel_error, psnr, scene, shake
from stage_calls import choices
from unsmear.pipeline import InputError, restore
from unsmear.stages import Observation
from unsmear.stages.data_terms.poisson_gaussian import PoissonGaussian
from unsmear.stages.model.psfs import kernels_at
from unsmear.stages.operators.kernels import width_of
from unsmear.stages.priors.anscombe import Stabilised
from unsmear.stages.priors.hessian import Hessian
from unsmear.stages.solvers.scaled_gradient import scaled_gradient

(LIGHT, PLACES), KERNEL = stars(), bell(1.8)
FRAME = exposed(LIGHT, KERNEL)


def restored(frames=FRAME, psf=KERNEL, **options):
    return restore(frames, psf=psf, workers=1, **options)["image"].values.squeeze()


@pytest.mark.parametrize("gain", [0.4, 3])
def test_the_gain_and_the_background_are_measured(gain):
    found = choices(restore(exposed(LIGHT, KERNEL, gain), psf=KERNEL))
    assert found["frames.gain"][0] == pytest.approx(gain, rel=0.2)
    assert found["frames.background"][0] == pytest.approx(OFFSET + gain * SKY, abs=4 * gain)
    assert found["image.data_term"] == "poisson"
    assert "frames.offset" not in found


def test_a_given_offset_tells_the_read_noise():
    given = {"frames.offset": OFFSET, "frames.gain": 1}
    found = choices(restore(FRAME, psf=KERNEL, overrides=given))
    assert found["frames.read_noise"][0] == pytest.approx(2, abs=1.5)
    with pytest.raises(InputError, match="2 values for 1 channels"):
        restore(FRAME, psf=KERNEL, overrides={"frames.gain": [1, 2]})


def test_a_well_lit_photograph_is_not_taken_for_counts():
    frame = np.random.default_rng(0).poisson(blurred(scene(128), KERNEL, 0) ** 2 * 5e4)
    assert choices(restore(frame.astype("u2"), psf=KERNEL))["image.data_term"] == "gaussian"


def test_the_solver_reaches_the_minimum_that_scipy_finds():
    rng, kernel, dark = np.random.default_rng(0), bell(1, 5), 6.0
    truth = ndimage.gaussian_filter(rng.exponential(size=(16, 16)) ** 3, 0.7, mode="wrap") * 20
    counts = rng.poisson(ndimage.convolve(truth, kernel, mode="wrap") + dark)

    def cost(point):
        mean = ndimage.convolve(point.reshape(16, 16), kernel, mode="wrap") + dark
        slope = ndimage.correlate(1 - counts / mean, kernel, mode="wrap")
        return np.sum(mean - counts + counts * np.log(counts / mean)), slope.ravel()

    best = optimize.minimize(cost, np.ones(256), jac=True, bounds=[(0, None)] * 256)
    photons = Observation.of_photons(counts[None, None], np.ones((1, 16, 16), bool))
    data = PoissonGaussian(photons, kernel[None, None], padding=0, background=dark)
    found = scaled_gradient([data], np.full((1, 16, 16), 50, "f4"), 600)
    assert cost(found.ravel().astype(float))[0] == pytest.approx(best.fun, rel=0.02)


@pytest.mark.parametrize("shape", [(9, 10), (5, 9, 10)])
def test_the_priors_gradient_is_that_of_its_sum(shape):
    rng, inner = np.random.default_rng(0), np.s_[..., 1:-1, 1:-1]
    point, direction = rng.uniform(1, 30, shape), rng.normal(size=shape)

    def penalty(light):
        v = np.sqrt(0.1 * 4 + 0.5 * light) * 2 / 0.5
        yy, xx = np.diff(v, 2, -2)[..., 1:-1], np.diff(v, 2, -1)[..., 1:-1, :]
        xy = np.diff(np.diff(v, 1, -2), 1, -1)[..., 1:, 1:]
        zz = np.pad(np.diff(v, 2, 0), [(1, 1), (0, 0), (0, 0)])[inner] if v.ndim == 3 else 0
        return 0.3 * np.sqrt(0.49 + yy**2 + xx**2 + 2 * xy**2 + zz**2).sum()

    slope, curvature = np.zeros((2, 1, *shape), "f4")
    prior = Stabilised(Hessian(), dark=0.1 * 4, gain=0.5, weight=0.3)
    prior.add_gradient(point[None].astype("f4"), slope, curvature, 0)
    change = (penalty(point + 1e-4 * direction) - penalty(point - 1e-4 * direction)) / 2e-4
    assert np.sum(slope * direction) == pytest.approx(change, rel=2e-3)


def test_stars_are_narrower_keep_their_flux_and_have_no_dark_ring():
    result = restored()
    np.testing.assert_allclose(fluxes(result, PLACES), fluxes(FRAME, PLACES), rtol=0.04)
    assert result.max() > 3 * FRAME.max()
    assert result.min() > OFFSET + SKY - 12


def test_it_beats_richardson_lucy_and_the_pass_for_photographs():
    error = root_error(restored(), LIGHT)
    assert error < 0.8 * root_error(restored(graph="richardson-lucy"), LIGHT)
    assert error < 0.8 * root_error(restored(overrides={"image.data_term": "gaussian"}), LIGHT)


def test_a_saturated_star_grows_beyond_the_ceiling_and_leaves_no_ring():
    ceiling = FRAME.max() / 4
    result = restored(np.minimum(FRAME, ceiling), overrides={"frames.saturation": float(ceiling)})
    assert result.max() > 10 * ceiling
    assert root_error(result, LIGHT) < 0.3 * root_error(FRAME, LIGHT)


def test_more_iterations_never_diverge():
    many = restored(overrides={"image.counts.iterations": 600})
    assert root_error(many, LIGHT) < 1.1 * root_error(restored(), LIGHT)


def test_the_border_is_no_noisier_than_the_middle():
    light = np.zeros((128, 128))
    light[64, 64] = 1e5
    result = restored(exposed(light, KERNEL), overrides={"image.data_term": "poisson"})
    rim = np.pad(np.zeros((120, 120), bool), 4, constant_values=True)
    assert result[rim].std() < 1.5 * result[12:50, 12:-12].std() + 0.5


def test_frames_tiles_and_masks_work_with_counts():
    frames, mask = [FRAME, exposed(LIGHT, KERNEL, seed=1)], np.zeros(LIGHT.shape, bool)
    mask[:, 99] = True
    whole = restored(frames, mask=mask)
    assert root_error(whole, LIGHT) < root_error(restored(mask=mask), LIGHT)
    assert np.abs(np.sqrt(restored(frames, mask=mask, tile=80)) - np.sqrt(whole)).max() < 0.3


def test_richardson_lucy_is_the_textbooks_away_from_the_border():
    estimate = np.ones_like(FRAME, float)
    for _ in range(3):
        ratio = FRAME / signal.convolve2d(estimate, shake(1), "same")
        estimate *= signal.correlate2d(ratio, shake(1), "same")
    found = restored(psf=shake(1), graph="richardson-lucy", overrides={"image.iterations": 3})
    np.testing.assert_allclose(found[45:-45, 45:-45], estimate[45:-45, 45:-45], rtol=2e-3)


def test_a_dim_channel_and_one_with_gaps_are_as_good_as_alone():
    dim, bright = exposed(LIGHT / 30, KERNEL), exposed(LIGHT.T, KERNEL, gain=40)
    bright[60:120, 60:120] = np.nan
    both = restored(xr.DataArray([bright, dim], dims=("c", "y", "x")))
    np.testing.assert_allclose(both[1], restored(dim), rtol=0.01)


def test_a_channel_with_no_data_at_all_stays_so():
    both = restored(xr.DataArray([FRAME * np.nan, FRAME], dims=("c", "y", "x")))
    assert np.isnan(both[0]).all()
    np.testing.assert_allclose(both[1], restored(), rtol=0.01)


@pytest.mark.parametrize(("top", "dtype"), [(4095, "u2"), (16383, "u2"), (7.3, "f4")])
def test_lights_that_are_clipped_below_the_types_top_are_known_as_such(top, dtype):
    light = 0.5 * scene(128)
    light[60:67, 60:67] = 12
    frame, truth = blurred(light, shake(1)).clip(0, 1), light.clip(0, 1)
    full = restored((frame * 65535).round().astype("u2"), shake(1)) / 65535
    part = restored((frame * top + 0.5 * (dtype == "u2")).astype(dtype), shake(1)) / top
    assert psnr(part.clip(0, 1), truth) > psnr(full, truth) - 0.7


def test_peaks_that_the_type_cannot_hold_get_a_warning_or_another_type():
    frame = exposed(LIGHT, KERNEL, gain=15).round().astype("u2")
    cut, kept = (restore(frame, psf=KERNEL, dtype=dtype) for dtype in (None, "float32"))
    forecast, warning = cut.attrs["record"]["warnings"]
    assert "will probably exceed 65,535" in forecast
    count = cut.attrs["record"]["pixels"]["cut_off"]
    assert f"{count} pixels" in warning and 'dtype="float32"' in warning
    assert count == pytest.approx((kept.image.values > 65535).sum(), abs=2)
    assert kept.image.dtype == "f4" and not kept.attrs["record"]["warnings"]


def test_the_psf_comes_from_the_stars():
    kernel = bell(1.5, stretch=1.5)
    result = restore(exposed(LIGHT, kernel))
    assert kernel_error(result["psf"].values[0, 0], kernel[None]) < 0.1
    np.testing.assert_allclose(
        fluxes(result.image.values[0], PLACES)[20:], fluxes(LIGHT + OFFSET + SKY, PLACES)[20:], 0.05
    )


def test_stars_that_widen_across_the_picture_give_a_field():
    light, _ = stars(288)
    light = np.random.default_rng(1).permutation(light.reshape(12, 24, -1)).reshape(288, 288)
    across = np.linspace(0, 1, 288)
    mixed = blurred(light, bell(1.2), 0) * (1 - across) + blurred(light, bell(2.2), 0) * across
    psf = restore(exposed(mixed, np.ones((1, 1))))["psf"]
    left, right = (width_of(kernels_at(psf, 144, x)) for x in (20, 268))
    assert right > 1.35 * left


def test_cells_of_many_sizes_are_not_taken_for_points():
    rng, (y, x) = np.random.default_rng(0), np.indices(LIGHT.shape)
    cells = sum(400.0 * (np.hypot(y - a, x - b) < rng.uniform(2, 7)) for a, b in PLACES)
    assert "points.points" not in choices(restore(exposed(cells, bell(1))))
