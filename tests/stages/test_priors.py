"""One interface for priors: each serves Gaussian noise and counts, in 2-D and 3-D."""

import numpy as np
import pytest
import xarray as xr
from counted import bell, exposed, root_error, stars
from scipy import ndimage, optimize
from shaken import blurred, psnr, scene, shake
from stacked import gain, specimen, widefield
from stage_calls import choices
from unsmear.pipeline import restore
from unsmear.stages import DataTerm, Observation, Parameters, Prior, stage
from unsmear.stages.operators.derivatives import gradient, gradient_adjoint
from unsmear.stages.priors.total_variation import TotalVariation

SHARP, (LIGHT, _) = scene(96), stars()
PICTURE, COUNTS = blurred(SHARP, shake(1), 0.01), exposed(LIGHT, bell(1.8))
STACK = xr.DataArray(specimen()[0].astype("f4"), dims=("z", "y", "x"))


class ShrinkDetail(Prior):
    def denoise(self, scene, threshold, iteration):
        detail = scene - ndimage.gaussian_filter(scene, 1, mode="wrap", axes=range(1, scene.ndim))
        return scene - np.clip(detail, -threshold / 4, threshold / 4)


@stage("test:shrink-detail", role="prior")
def shrink_detail(observation: Observation, settings: Parameters) -> Prior:
    """A new prior, whole."""
    return ShrinkDetail()


@stage("test:own-loop", role="prior")
def own_loop(data: DataTerm, settings: Parameters):
    """A prior as version 1.0 had them."""
    assert data.noise > 0 and not data.colour and data.start().shape[1:] == data.canvas.shape
    return data.solve(0.01, 0.01 * data.start())


def run(frame, psf, **overrides):
    overrides = {f"image.{name}": value for name, value in overrides.items()}
    result = restore(frame, psf=psf, workers=1, overrides=overrides)
    return result, result["image"].values.squeeze()


@pytest.mark.parametrize(
    "prior", ["test:shrink-detail", "sparse-dct", "total-variation", "hessian"]
)
def test_a_prior_serves_both_kinds_of_noise_in_two_and_three_dimensions(prior):
    result, picture = run(PICTURE, shake(1), prior=prior)
    assert choices(result)["image.data_term"] == "gaussian"
    assert psnr(picture, SHARP) > psnr(PICTURE, SHARP) + 4
    result, counts = run(COUNTS, bell(1.8), prior=prior)
    assert choices(result)["image.data_term"] == "poisson"
    assert root_error(counts, LIGHT) < 0.7 * root_error(COUNTS, LIGHT)
    result, volume = run(STACK, widefield(), prior=prior)
    assert "psf_3d" in result and gain(volume, *specimen()) > 4


def test_a_stack_with_gaussian_noise_is_restored_in_three_dimensions():
    truth = specimen()[1]
    noise = np.random.default_rng(0).normal(0, 3, truth.shape)
    frame = ndimage.convolve(truth, widefield(), mode="reflect") + noise
    for options in ({}, {"data_term": "gaussian"}):
        result, volume = run(
            STACK.copy(data=frame), widefield(), prior="test:shrink-detail", **options
        )
        assert "psf_3d" in result and gain(volume, frame, truth) > 4


@pytest.mark.parametrize(("frame", "psf"), [(COUNTS, bell(1.8)), (STACK, widefield())])
def test_a_little_more_weight_gives_the_same_method_a_little_smoother(frame, psf):
    usual, nudged = (run(frame, psf, **{"prior.weight": weight})[1] for weight in (1, 1.01))
    assert 0 < np.abs(nudged - usual).max() < 0.005 * usual.max()


def test_the_default_prior_as_version_1_1_printed_it_still_suits_counts():
    printed = {"use": "sparse-dct", "weight": 1.0, "iterations": 8, "grids": 4}
    np.testing.assert_array_equal(
        run(COUNTS, bell(1.8), prior=printed)[1], run(COUNTS, bell(1.8))[1]
    )


def test_a_prior_with_its_own_loop_says_that_it_takes_counts_as_gaussian():
    result, _ = run(COUNTS, bell(1.8), prior="test:own-loop")
    assert choices(result)["image.data_term"] == "gaussian"
    assert any("its own loop" in notice for notice in result.attrs["record"]["notices"])


def test_a_prior_must_define_one_of_the_two_forms():
    with pytest.raises(TypeError, match="denoise"):
        type("Empty", (Prior,), {})


def test_total_variation_converges_to_the_proximal_point_that_scipy_finds():
    noisy = scene(16) + np.random.default_rng(0).normal(0, 0.05, (16, 16))

    def cost(point):
        slopes = gradient(point.reshape(16, 16))
        length = np.sqrt((slopes**2).sum(0) + 1e-8)
        pull = point - noisy.ravel() + 0.04 * gradient_adjoint(slopes / length).ravel()
        return ((point - noisy.ravel()) ** 2).sum() / 2 + 0.04 * length.sum(), pull

    best, prior = (
        optimize.minimize(cost, noisy.ravel(), jac=True, method="L-BFGS-B"),
        TotalVariation(),
    )
    for iteration in range(200):
        found = prior.denoise(noisy[None].astype("f4"), 0.25, iteration)
    assert cost(found.ravel())[0] == pytest.approx(best.fun, rel=0.005)


@pytest.mark.parametrize(
    ("frame", "psf"), [(PICTURE, shake(1)), (COUNTS, bell(1.8)), (STACK, widefield())]
)
def test_strength_goes_from_the_input_to_ever_more_detail(frame, psf):
    frame = frame.astype("f4")
    results = [run(frame, psf, strength=strength)[1] for strength in (0, 0.5, 1, 1.5)]
    np.testing.assert_allclose(results[0], frame, rtol=1e-4, atol=1e-4)
    detail = [np.abs(ndimage.laplace(ndimage.gaussian_filter(r, 0.7))).max() for r in results]
    assert detail == sorted(detail)
    # It is no blend: half of the strength does not lie on the line from the input to the default.
    line, step = (results[2] - results[0]).ravel(), (results[1] - results[0]).ravel()
    assert np.linalg.norm(step - line * (step @ line) / (line @ line)) > 0.01 * np.linalg.norm(step)
