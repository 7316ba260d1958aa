from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, optimize
from shaken import BEND, HOOK, cartoon, frames_of, kernel_error
from stage_calls import patches_of, run
from unsmear.stages.errors import InputError
from unsmear.stages.model.steps import Estimate, HStep, Level, UStep
from unsmear.stages.operators.canvas import lay_out
from unsmear.stages.papers.sroubek2012 import solve_nonnegative

SCENE = cartoon(128)


def estimate_pair(snr, size):
    noise = SCENE.std() / 10 ** (snr / 20)
    patches = patches_of(frames_of(SCENE, [HOOK, BEND], noise)[0], noise)
    constraint = run("multichannel-constraint", {"patches": patches}, psf_size=size)
    return run(
        "alternate",
        {"patches": patches, "constraint": constraint},
        psf_size=size,
        u_step="total-variation",
        h_step="sparse-positive",
        levels=3,
        iterations=10,
    )


def error_of(psf):
    return kernel_error(psf.values[0, :, 0], [HOOK, BEND])


@pytest.mark.parametrize("size", [9, 15, 21])
@pytest.mark.parametrize(("snr", "bound"), [(50, 0.05), (30, 0.25)])
def test_two_psfs_are_recovered_however_large_the_support(snr, bound, size):
    assert error_of(estimate_pair(snr, size)) < bound


@pytest.mark.parametrize("snr", [30, 20])
def test_refinement_lowers_the_error_for_noisy_frames(snr):
    rough = estimate_pair(snr, 15)
    refined = run("refine-psf", {"psf": rough})
    assert error_of(refined) < 0.5 * error_of(rough)
    assert refined.sum(("dy", "dx")).values == pytest.approx(1)
    assert refined.min() >= 0


def test_nonnegative_solver_agrees_with_scipy():
    rng = np.random.default_rng(0)
    design, data = rng.standard_normal((40, 12)), rng.standard_normal(40)
    expected = optimize.nnls(design, data)[0]
    assert (expected == 0).any()
    found = solve_nonnegative(design.T @ design, design.T @ data, np.zeros(12), 300)
    assert found == pytest.approx(expected, abs=1e-6)


def test_u_step_reaches_the_minimum_that_scipy_finds_and_ignores_unknown_pixels():
    rng = np.random.default_rng(0)
    frames, known = rng.random((2, 1, 5, 5)), rng.random((2, 5, 5)) > 0.2
    kernels = rng.dirichlet(np.ones(9), 2).reshape(2, 1, 3, 3)
    canvas = lay_out(frames, known, 3)
    weight = 0.05 * frames.std()

    def objective(flat):
        u = flat.reshape(canvas.shape)
        predicted = np.stack([ndimage.convolve(u, h[0], mode="wrap") for h in kernels])
        misfit = (predicted - canvas.observed[:, 0])[canvas.known]
        slopes = (np.roll(u, -1, 0) - u) ** 2 + (np.roll(u, -1, 1) - u) ** 2
        return (misfit**2).sum() / 4 + weight * np.sqrt(slopes + 1e-9).sum()

    start = canvas.observed.mean(0)
    step = UStep(use="total-variation", weight=0.05, iterations=500)
    found = step(Level(canvas, np.zeros(2), 1, 0), Estimate(start, kernels))
    best = optimize.minimize(objective, start.ravel().astype(float), options={"maxiter": 150})
    assert objective(found.astype(float)) == pytest.approx(best.fun, rel=0.005)


@pytest.mark.parametrize("name", ["sparse-positive", "dirichlet", "random-walk"])
def test_a_support_too_large_for_a_dense_system_is_refused(name):
    canvas = lay_out(np.zeros((1, 1, 16, 16)), np.ones((1, 16, 16), bool), 3)
    estimate = Estimate(canvas.observed[0], np.zeros((1, 1, 3, 3)))
    huge = replace(estimate, kernels=np.zeros((1, 1, 141, 141)))
    with pytest.raises(InputError, match=r"a PSF of 141 × 141 .* at most 89"):
        HStep(use=name)(Level(canvas, np.zeros(1), 1, 0), huge)
