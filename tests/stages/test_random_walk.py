import numpy as np
import pytest
from scipy import ndimage
from shaken import BEND, HOOK, cartoon, frames_of, kernel_error, polyline, psnr
from stage_calls import final_pass, patches_of, run, window_of
from unsmear.stages.model.registry import catalogue
from unsmear.stages.operators.compiled import compiled
from unsmear.stages.papers.normal_equations import NormalEquations
from unsmear.stages.papers.xiao2015.energy import WalkPrior, penalty_for
from unsmear.stages.papers.xiao2015.misfit import Observations, misfit_for
from unsmear.stages.papers.xiao2015.sampler import change_at
from unsmear.stages.papers.xiao2015.steps import clean_up, kernel_misfit

QUANTUM = 1 / 16
compiled_change = compiled(change_at)


def ahead(u, axis):
    return np.roll(u, -1, axis) - u


def neighbours(u):
    return [np.roll(u, step, axis) - u for step in (1, -1) for axis in (1, 2)]


def second(u, axis):
    return np.roll(u, 1, axis) - 2 * u + np.roll(u, -1, axis)


def hue_changes(u):
    pairs = [(0, 1), (0, 2), (1, 2)]
    slopes = [ahead(u, 1), ahead(u, 2)]
    return np.array([u[i] * d[j] - u[j] * d[i] for i, j in pairs for d in slopes])


# The paper's equations 8 to 12 and 16 to 19, over the whole array.
WHOLE = {
    "anisotropic-variation": lambda u, p: abs(ahead(u, 1)) + abs(ahead(u, 2)),
    "isotropic-variation": lambda u, p: np.hypot(ahead(u, 1), ahead(u, 2)),
    "sparse-derivatives": lambda u, p: abs(ahead(u, 1)) ** p + abs(ahead(u, 2)) ** p,
    "sparse-gradient": lambda u, p: np.hypot(ahead(u, 1), ahead(u, 2)) ** p,
    "sparse-curvature": lambda u, p: (
        abs(second(u, 1)) ** p + 2 * abs(ahead(ahead(u, 1), 2)) ** p + abs(second(u, 2)) ** p
    ),
    "cross-channel": lambda u, p: abs(hue_changes(u)) ** p,
    "smoothness": lambda u, p: sum(neighbours(u)) ** 2,
    "sparsity": lambda u, p: abs(u) ** p,
    "continuity": lambda u, p: (sum(d / (1 + (d / 0.01) ** 2) for d in neighbours(u)) / 4) ** 2,
}


def test_every_built_in_prior_is_checked_here():
    found = catalogue("walk-prior")
    assert {p.name for p in found if p.function.__module__.startswith("unsmear.")} == set(WHOLE)


def assert_local_equals_whole(picture, misfit, priors, objective):
    """Also after accepted samples, which the data term must keep track of."""
    penalty, values = penalty_for(priors, picture.shape), picture.reshape(-1)
    for place in [(0, 2, 2), (0, 2, 3), (1, 3, 3), (2, 7, 9), (2, 7, 9), (1, 5, 4)]:
        site, bump = np.ravel_multi_index(place, picture.shape), np.zeros(picture.shape)
        bump[place] = QUANTUM
        whole = [
            objective(picture + sign * bump) - objective(picture + 0 * bump) for sign in (1, -1)
        ]
        local = compiled_change(values, misfit, penalty, site, QUANTUM)
        assert local == pytest.approx(whole, rel=1e-3, abs=2e-6)
        values[site] += QUANTUM
        misfit.accept(site, QUANTUM)


@pytest.fixture
def small():
    rng = np.random.default_rng(0)
    picture, observed = rng.uniform(0.2, 1, (3, 10, 12)), rng.random((2, 3, 10, 12))
    kernels = rng.uniform(0.2, 1, (2, 3, 3, 3)) * (rng.random((2, 3, 3, 3)) > 0.3)
    kernels /= kernels.sum((2, 3), keepdims=True)

    def predict(u):
        return np.array([list(map(ndimage.convolve, u, own)) for own in kernels])

    trusted = rng.random(observed.shape) > 0.2
    return picture.astype("f4"), kernels, observed.astype("f4"), trusted, predict


@pytest.mark.parametrize("name", WHOLE)
def test_local_change_equals_that_of_the_whole_objective(small, name):
    picture, kernels, observed, trusted, predict = small
    has_exponent = "exponent" in WalkPrior(use=name).stage.parameters.model_fields
    for exponent in (0.7, 1) if has_exponent else (None,):
        prior = WalkPrior(use=name, weight=3, **({"exponent": exponent} if exponent else {}))

        def objective(u, exponent=exponent):
            data = ((predict(u) - observed)[trusted] ** 2).sum() / 2
            return data + 3 * WHOLE[name](u, exponent).sum() + WHOLE["sparsity"](u, 0.8).sum()

        misfit = misfit_for(picture, kernels, Observations(observed, trusted))
        priors = [prior, WalkPrior(use="sparsity", weight=1)]
        assert_local_equals_whole(picture, misfit, priors, objective)


@pytest.mark.parametrize("photons", [None, 50])
def test_local_change_is_exact_under_clipping_and_the_anscombe_transform(small, photons):
    picture, kernels, observed, trusted, predict = small
    clipped, observed = observed > 0.6, np.minimum(observed, 0.6)

    def stabilised(z):
        return 2 * np.sqrt(z * photons + 3 / 8) / (2 * np.sqrt(photons)) if photons else z

    def objective(u):
        light = np.where(clipped, np.minimum(predict(u), 0.6), predict(u))
        return ((stabilised(light) - stabilised(observed))[trusted] ** 2).sum() / 2

    misfit = misfit_for(picture, kernels, Observations(observed, trusted, clipped, photons))
    assert_local_equals_whole(picture, misfit, [], objective)


def test_a_kernels_local_change_is_exact_and_keeps_it_positive():
    rng = np.random.default_rng(0)
    kernel, root = rng.uniform(0.1, 1, (3, 10, 12)).astype("f4"), rng.random((360, 360)) - 0.5
    matrix, target = (root @ root.T).astype("f4"), rng.random(360, "f4")
    misfit = kernel_misfit(NormalEquations(matrix, target), kernel, kernel > 0)

    def objective(h):
        return (h.ravel() @ matrix @ h.ravel() - 2 * target @ h.ravel()) / matrix.diagonal().mean()

    assert_local_equals_whole(kernel, misfit, [], objective)
    assert misfit.change(kernel.ravel(), 0, 1.0)[1] == np.inf


def test_weights_halve_or_double_until_they_arrive():
    falling = WalkPrior(use="sparsity", first_weight=8, weight=1.5)
    rising = WalkPrior(use="cross-channel", first_weight=1, weight=5)
    assert [falling.weight_at(level) for level in (0, 1, 2, 3, 9, None)] == [8, 4, 2, 1.5, 1.5, 1.5]
    assert [rising.weight_at(level) for level in (0, 1, 2, 3, 9, None)] == [1, 2, 4, 5, 5, 5]


def test_clean_up_clears_specks_and_haze_but_not_a_point():
    dirty = HOOK + 1e-3
    dirty[0, 8] = HOOK.max() / 2
    assert np.array_equal(clean_up(dirty, 0.05) > 0, HOOK > 0)
    assert clean_up(np.pad([[0.5]], 2), 0.05)[2, 2] == 1


def walked(window, kernels, **settings):
    return final_pass("walk-deconvolve", window, kernels, **settings)


def test_the_walk_follows_from_its_seed_and_place():
    window = window_of(frames_of(cartoon(40), [HOOK], 0.01)[0], 0.01)
    first = walked(window, [HOOK])
    assert np.array_equal(first, walked(window, [HOOK]))
    assert not np.array_equal(first, walked(window, [HOOK], seed=1))
    assert not np.array_equal(first, walked(window.assign_coords(x=window.x + 32), [HOOK]))


def test_the_walk_improves_on_its_linear_start():
    frames, truth = frames_of(cartoon(72), [HOOK], 0.005)
    start, end = (walked(window_of(frames, 0.005), [HOOK], samples=n) for n in (1e-9, 2))
    assert psnr(end, truth) > psnr(start, truth) + 2


def test_two_phases_ring_less_than_one_around_a_clipped_light():
    scene = 0.3 * ndimage.gaussian_filter(cartoon(88), (0, 2, 2))
    scene[:, 41:47, 41:47] = 20
    frames, truth = frames_of(scene, [HOOK], 0.002)
    window = window_of(np.minimum(frames, 1), 0.002, ceiling=1)
    around = ~ndimage.maximum_filter(truth > 1, 5)
    one, two = (walked(window, [HOOK], two_phase=flag).clip(0, 1) for flag in (False, True))
    assert psnr(two[around], truth[around]) > psnr(one[around], truth[around]) + 3


def test_masked_pixels_are_painted_over():
    frames, truth = frames_of(cartoon(72), [HOOK], 0.002)
    known = np.ones((64, 64), bool)
    known[30:33, 20:23] = False
    frames[..., ~known] = 0
    ignored, believed = (walked(window_of(frames, 0.002, k), [HOOK]) for k in (known, True))
    assert psnr(ignored, truth) > psnr(believed, truth) + 3


def test_poisson_model_beats_the_gaussian_on_photon_noise_at_their_best_weights():
    light, truth = frames_of(2.5 * cartoon(88) ** 5, [HOOK], 0)
    window = window_of(np.random.default_rng(0).poisson(500 * light) / 500, 0.03)

    def best(**model):
        choices = (
            [{"use": "isotropic-variation", "weight": w}] for w in (0.003, 0.005, 0.007, 0.01)
        )
        return max(
            psnr(walked(window, [HOOK], priors=p, iterations=30, **model), truth) for p in choices
        )

    assert best(photons=500) > best() + 0.2


def test_cross_channel_prior_reduces_colour_fringes():
    kernels = [[HOOK, BEND, polyline((-4, 1), (4, -1))]]
    frames, truth = frames_of(cartoon(72, 3), kernels, 0.01)

    def fringes(*more):
        priors = [{"use": "sparse-gradient"}, *more]
        error = walked(window_of(frames, 0.01), kernels, priors=priors) - truth
        return (error - error.mean(0)).std()

    assert fringes({"use": "cross-channel", "weight": 0.002}) < 0.8 * fringes()


def walk_blind(frames, u_step=(), h_step=(), **settings):
    return run(
        "alternate",
        {"patches": patches_of(frames, 0.003)},
        psf_size=11,
        u_step={"use": "random-walk", **dict(u_step)},
        h_step={"use": "random-walk", **dict(h_step)},
        coarsest=3,
        start="stripe",
        iterations=10,
        **settings,
    ).values[0, 0]


def test_each_colour_channel_gets_its_own_kernel():
    kernels = [HOOK, BEND, polyline((-3, 2), (3, -2))]
    found = walk_blind(frames_of(cartoon(88, 3), [kernels], 0.003)[0], per_channel=True)
    errors = np.array([[kernel_error(own[None], [true]) for true in kernels] for own in found])
    assert errors.diagonal().max() < 0.6 < errors[~np.eye(3, dtype=bool)].min()


def test_a_kernel_is_found_under_photon_noise():
    light = frames_of(cartoon(104) ** 2, [HOOK], 0)[0]
    counts = np.random.default_rng(0).poisson(2000 * light) / 2000
    model = {"photons": 2000}
    assert kernel_error(walk_blind(counts, model, model), [HOOK]) < 0.3
