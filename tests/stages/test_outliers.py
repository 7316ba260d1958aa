"""A final pass that is robust to the errors of an estimated PSF."""

import numpy as np
import pytest
from scipy import ndimage, signal
from shaken import blurred, psnr, scene, shake
from stage_calls import final_pass, window_of
from unsmear.pipeline import restore
from unsmear.stages.inverse import saturation
from unsmear.stages.operators import fourier
from unsmear.stages.operators.blur import Blur
from unsmear.stages.operators.canvas import Canvas
from unsmear.stages.solvers.completion import Imputation

KERNEL = shake(4, 13, 21).astype("f4")
DUSK = 0.1 + 0.2 * scene(128)
LAMPS = np.zeros_like(DUSK)
LAMPS[[40, 64, 90], [44, 84, 50]] = 1


def night(power):
    """The lamps are nearer than the scene, so their trails are a little longer and turned."""
    other = ndimage.rotate(KERNEL, 14, reshape=False, order=1)
    return blurred(DUSK, KERNEL) + signal.fftconvolve(power * LAMPS, other / other.sum(), "same")


def restored(frame, ceiling=np.inf, **settings):
    window = window_of(np.minimum(frame, ceiling)[None, None], 0.003, ceiling=ceiling)
    window["model_error"] = "frame", [0.009]
    return final_pass("deconvolve", window, KERNEL[None], **settings)[0]


def ripple(picture):
    beside = ~ndimage.binary_dilation(LAMPS, iterations=8)
    return np.sqrt(np.mean((picture - DUSK)[beside] ** 2))


def test_imputed_pixels_give_the_weighted_least_squares_solution():
    rng, shape, penalty = np.random.default_rng(0), (8, 8), 0.1
    kernel, seen = shake(2, span=3, size=5).astype("f4"), rng.random(shape, np.float32)
    weights = np.where(rng.random(shape) < 0.4, rng.uniform(-0.2, 0.8, shape).clip(0), 1)
    canvas = Canvas(seen[None, None].copy(), np.ones((1, *shape), bool), shape)
    blur, share = Blur(kernel[None, None], canvas.known), np.ones((1, 1, 1, 1), "f4")
    gain = 1 / (blur.power[0] + penalty)
    start = gain * blur.backproject(canvas.observed)
    imputation = Imputation(canvas, blur, share, weights[None] < 1, weights[None])
    found = start + imputation.improve(start, gain, 30)

    units = np.eye(64).reshape(64, *shape)
    matrix = np.stack([ndimage.convolve(unit, kernel, mode="wrap").ravel() for unit in units], 1)
    weighted = matrix.T * weights.ravel()
    exact = np.linalg.solve(weighted @ matrix + penalty * np.eye(64), weighted @ seen.ravel())
    np.testing.assert_allclose(fourier.inverse(found, shape).ravel(), exact, atol=1e-4)


def test_streaks_that_the_psf_does_not_fit_leave_their_neighbourhood_calm():
    frame = night(12)
    assert ripple(restored(frame)) < 0.7 * ripple(restored(frame, robust=False))


def test_a_psf_that_fits_loses_nothing():
    sharp = scene(128)
    frame = blurred(sharp, KERNEL)
    assert psnr(restored(frame), sharp) > psnr(restored(frame, robust=False), sharp) - 0.15


def test_clipped_streaks_that_do_not_fit_are_not_fitted_to_the_end(monkeypatch):
    def total_ripple():
        return sum(ripple(restored(night(power), ceiling=1)) for power in (60, 150, 400))

    calm = total_ripple()
    monkeypatch.setattr(saturation, "_MAX_RESIDUAL", np.inf)
    assert calm < total_ripple()


@pytest.mark.parametrize(("period", "given"), [(10, 3), (14, 2)])
def test_stripes_do_not_mislead_the_correction_of_a_given_psf(period, given):
    y, x = np.indices((256, 256))
    stripes = 0.5 + 0.25 * np.sin((x + 0.4 * y) * 2 * np.pi / period / 0.93)
    sharp = np.where(x > 128, stripes, scene(256))
    frame = ndimage.gaussian_filter(sharp, 2) + np.random.default_rng(0).normal(0, 0.02, x.shape)
    result = restore(frame, psf=np.outer(*[signal.windows.gaussian(25, given)] * 2), workers=1)
    assert psnr(result.image.values, sharp, 12) > psnr(frame, sharp, 12)
