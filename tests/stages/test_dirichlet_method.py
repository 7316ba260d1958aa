import numpy as np
import pytest
from scipy import ndimage, stats
from shaken import BEND, HOOK, cartoon, frames_of, kernel_error
from stage_calls import patches_of, run
from unsmear.stages.model.steps import Estimate, HStep, Level
from unsmear.stages.operators.canvas import lay_out
from unsmear.stages.papers.zhou2015 import Divergence, shrink


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((9, 9))
    return Divergence(root @ root.T, rng.standard_normal(9), 0.3), rng.uniform(1, 6, 9)


def test_gradient_matches_finite_differences(problem):
    cost, alpha = problem
    expected = [(cost(alpha + step)[0] - cost(alpha - step)[0]) / 2e-5 for step in 1e-5 * np.eye(9)]
    assert cost(alpha)[1] == pytest.approx(expected, abs=1e-8)


def test_cost_is_the_expected_misfit_less_the_entropy(problem):
    cost, alpha = problem
    distribution = stats.dirichlet(alpha)
    draws = distribution.rvs(200_000, random_state=0)
    misfit = ((draws @ cost.matrix) * draws).sum(1) / 2 - draws @ cost.target
    assert cost(alpha)[0] == pytest.approx(misfit.mean() - 0.3 * distribution.entropy(), abs=3e-3)


def fit_to_true_picture(**settings):
    picture = cartoon(64).astype(np.float32)
    frames = np.stack([ndimage.convolve(picture, h[None], mode="wrap") for h in (HOOK, BEND)])
    level = Level(lay_out(frames, np.ones((2, 64, 64), bool), 0), np.zeros(2), 1, 0)
    estimate = Estimate(picture, np.full((2, 1, 9, 9), 1 / 81, np.float32))
    return HStep(use="dirichlet", iterations=200, **settings)(level, estimate)[:, 0]


@pytest.mark.parametrize("prior", ["identity", "laplacian"])
def test_kernels_of_several_frames_are_found_positive_and_sum_to_one(prior):
    kernels = fit_to_true_picture(kernel_prior=prior)
    assert kernels.min() > 0
    assert kernels.sum((1, 2)) == pytest.approx(1, abs=1e-6)
    assert kernel_error(kernels, [HOOK, BEND]) < 0.02


def test_laplacian_prior_gives_smoother_kernels_than_the_identity():
    plain, smooth = (
        fit_to_true_picture(kernel_prior=p, weight=100) for p in ("identity", "laplacian")
    )
    assert ndimage.laplace(smooth[0]).std() < 0.5 * ndimage.laplace(plain[0]).std()


def test_shrinkage_is_close_to_the_true_proximal_map():
    values, grid = np.array([-0.6, -0.3, -0.02, 0, 0.05, 0.25], "f4"), np.linspace(-1, 1, 4001)
    costs = (grid - values[:, None]) ** 2 / 2 + 0.01 * abs(grid) / (abs(grid) + 0.05)
    shrink(values, 0.01, 0.05)
    assert values == pytest.approx(grid[costs.argmin(1)], abs=1e-3)


def test_one_frame_gives_its_psf():
    patches = patches_of(frames_of(cartoon(128), [HOOK], 0.003)[0], 0.003)
    steps = {"u_step": "gaussianity", "h_step": "dirichlet"}
    psf = run("alternate", {"patches": patches}, psf_size=13, iterations=15, **steps)
    assert kernel_error(psf.values[0, :, 0], [HOOK]) < 0.5
