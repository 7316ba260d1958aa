"""Convolution, resampling and completion, against direct sums and explicit matrices."""

import numpy as np
import pytest
from scipy import fft, linalg, ndimage, optimize
from shaken import scene, shake
from unsmear.stages.operators import fourier, vector_fft
from unsmear.stages.operators.block_dct import shrink_blocks
from unsmear.stages.operators.blur import Blur
from unsmear.stages.operators.canvas import lay_out
from unsmear.stages.operators.derivatives import gradient, gradient_adjoint, gradient_power
from unsmear.stages.operators.kernels import centred, centroid, extent, pruned
from unsmear.stages.operators.resampling import rescaled_kernels
from unsmear.stages.operators.warp import translation, warp
from unsmear.stages.solvers.completion import complete_canvas, complete_surround, smoothness
from unsmear.stages.solvers.descent import descend, descend_kernels
from unsmear.stages.solvers.toeplitz import solve_toeplitz

RNG = np.random.default_rng(0)


def matrix_of(spectrum, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return fft.irfft2(fft.rfft2(units) * spectrum, shape).reshape(len(units), -1).T


@pytest.mark.parametrize("shape", [(3, 5), (4, 2)])
def test_convolution_equals_the_direct_sum(shape):
    picture, kernel = scene(12, 15), np.arange(np.prod(shape), dtype=float).reshape(shape)
    direct = sum(
        kernel[i, j] * np.roll(picture, (i - shape[0] // 2, j - shape[1] // 2), (0, 1))
        for i, j in np.ndindex(shape)
    )
    np.testing.assert_allclose(fourier.convolve(picture, kernel), direct)


def test_near_origin_undoes_transfer():
    spectrum = fourier.transfer(shake(1), (24, 40))
    np.testing.assert_allclose(fourier.near_origin(spectrum, (24, 40), 15), shake(1), atol=1e-12)


def test_the_gradient_has_its_adjoint_and_its_spectrum():
    picture, field = scene(8, 16), np.stack([scene(8, 16, seed) for seed in (1, 2)])
    assert np.vdot(gradient(picture), field) == pytest.approx(
        np.vdot(picture, gradient_adjoint(field))
    )
    by_spectrum = fourier.inverse(fourier.forward(picture) * gradient_power(8, 16), (8, 16))
    np.testing.assert_allclose(by_spectrum, gradient_adjoint(gradient(picture)), atol=1e-6)


def likeliest(canvas, kernel, noise):
    """The conditional mean of the unknown pixels, from the explicit precision matrix."""
    penalty = smoothness(noise, canvas.shape).astype(float)
    passed = np.abs(fourier.transfer(kernel, canvas.shape)) ** 2
    precision = matrix_of(penalty / (passed + penalty), canvas.shape)
    known, pixels = canvas.known.ravel(), canvas.observed.ravel().astype(float)
    pixels[~known] = -linalg.solve(
        precision[~known][:, ~known], precision[~known][:, known] @ pixels[known]
    )
    return pixels.reshape(canvas.shape)


@pytest.mark.parametrize("padding", [(8, 0), (0, 8), (24, 0)])
def test_a_band_is_completed_exactly(padding):
    kernel = shake(3, span=4, size=7)
    canvas = lay_out(scene(16, 24)[None, None], np.ones((1, 16, 24), bool), padding)
    expected = likeliest(canvas, kernel, 0.02)
    blur = fourier.transfer(kernel[None, None].astype("f4"), canvas.shape)
    complete_surround(canvas, fourier.power(blur), [0.02])
    np.testing.assert_allclose(canvas.observed[0, 0], expected, atol=2e-3)


def test_a_hole_is_completed_with_its_likeliest_values():
    kernel, known = shake(3, span=4, size=7), np.ones((1, 16, 24), bool)
    known[0, 5:8, 9:13] = False
    canvas = lay_out(scene(16, 24)[None, None], known, 0)
    expected = likeliest(canvas, kernel, 0.02)
    complete_canvas(canvas, kernel[None, None].astype("f4"), np.array([0.02]), steps=20)
    np.testing.assert_allclose(canvas.observed[0, 0], expected, atol=2e-3)


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 7, 8, 12, 14, 50, 64, 90, 128, 360])
@pytest.mark.parametrize("lines", [1, 8, 19])
def test_the_vector_ffts_equal_numpys_in_double_precision(length, lines):
    rng = np.random.default_rng(length)
    real = rng.normal(size=(2, lines, 2 * length)).astype("f4")
    values = real.view("c8").swapaxes(1, 2)  # not contiguous
    values.flags.writeable = False
    half, exact = np.fft.rfft(real).astype("c8") + 1j, values.astype(complex)
    pairs = [
        (vector_fft.rfft(real), np.fft.rfft(real.astype(float))),
        (vector_fft.irfft(half, 2 * length), np.fft.irfft(half.astype(complex))),
        (vector_fft.fft(values, -2), np.fft.fft(exact, axis=-2)),
        (vector_fft.fft(values, -3), np.fft.fft(exact, axis=-3)),
        (vector_fft.fft(values.copy(), -2, True, True), np.fft.ifft(exact, axis=-2)),
    ]
    for found, expected in pairs:
        assert found.dtype in (np.float32, np.complex64)
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 4), (7, 3), (12, 9)])
def test_toeplitz_systems_are_solved_as_scipy_solves_them(size, count):
    rng = np.random.default_rng(size)
    lags = np.fft.ifft(rng.random((32, count)) + 0.01, axis=0)[:size]
    target = rng.normal(size=(size, 2 * count)).view(complex)
    expected = [linalg.solve(linalg.toeplitz(a), b) for a, b in zip(lags.T, target.T, strict=True)]
    np.testing.assert_allclose(solve_toeplitz(lags[None], target[None])[0].T, expected, atol=1e-4)


def test_descent_over_kernels_finds_scipys_nonnegative_solution():
    rng, shape = np.random.default_rng(1), (16, 24)
    spectrum = 1 + np.abs(fft.rfft2(rng.normal(size=shape))) ** 2 / 384
    support = np.arange(384).reshape(shape)[:5, :5].ravel()
    root = linalg.cholesky(matrix_of(spectrum, shape)[np.ix_(support, support)])
    target = rng.normal(size=(5, 5)).astype("f4")
    found = descend_kernels(spectrum, shape, target, np.zeros_like(target), 100)
    expected = optimize.nnls(root, linalg.solve(root.T, target.ravel()))[0]
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize(("rows", "columns"), [(8, 8), (16, 24), (56, 64), (32, 264)])
def test_block_shrinkage_equals_its_formula_on_scipys_dct(rows, columns):
    picture, offsets = scene(rows, columns).astype("f4"), np.array([(0, 0), (3, 6)])
    expected = 0
    for offset in offsets:
        blocks = np.roll(picture, -offset, (0, 1)).reshape(rows // 8, 8, -1, 8).swapaxes(1, 2)
        coefficients = fft.dctn(blocks, axes=(2, 3), norm="ortho")
        energy = (coefficients / 0.1) ** 2
        energy[..., 0, 0] = 0
        cross = 0.35 * np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
        context = ndimage.convolve(energy, cross[None, None], mode="constant")
        strength = (energy + context / (1 + context)) ** 2
        gain = strength / (1 + strength)
        gain[..., 0, 0] = 1
        damped = fft.idctn(coefficients * gain, axes=(2, 3), norm="ortho")
        expected += np.roll(damped.swapaxes(1, 2).reshape(picture.shape), offset, (0, 1)) / 2
    shrink_blocks(picture, 0.1, offsets)
    np.testing.assert_allclose(picture, expected, atol=1e-5)


def test_descent_finds_scipys_nonnegative_solution():
    design, seen = RNG.normal(size=(30, 9)), RNG.normal(size=30)
    normal = (design.T @ design).astype("f4")
    found = descend(lambda x: x @ normal, (seen @ design)[None], np.zeros((1, 9), "f4"), 200)
    np.testing.assert_allclose(found[0], optimize.nnls(design, seen)[0], atol=1e-4)


def test_warping_samples_a_smooth_picture_where_the_transform_says():
    def waves(y, x):
        return np.sin(y / 5) * np.cos(x / 7)

    y, x = np.mgrid[:40, :50]
    transform = np.array([[0.99, 0.05, 2.3], [-0.05, 1.01, -1.6], [1e-4, 0, 1]])
    to_y, to_x, depth = np.tensordot(transform, [y, x, np.ones_like(y)], 1)
    to_y, to_x = to_y / depth, to_x / depth
    moved, covered = warp(waves(y, x)[None].astype("f4"), y >= 0, transform, (40, 50))
    inside = (to_y > 1) & (to_y < 38) & (to_x > 1) & (to_x < 48)
    assert covered[inside].all() and not covered[(to_y > 39.1) | (to_x < -0.1)].any()
    assert np.abs(moved[0] - waves(to_y, to_x))[inside].max() < 0.01


def test_a_shift_by_whole_pixels_resamples_nothing():
    picture = scene(9, 11)[None]
    moved, covered = warp(picture, np.ones((9, 11), bool), translation(2, -3), (9, 11))
    np.testing.assert_array_equal(moved[0, :7, 3:], picture[0, 2:, :8])
    assert covered.sum() == 7 * 8


def test_kernels_are_measured_pruned_centred_and_magnified():
    kernels = np.zeros((1, 1, 11, 11), "f4")
    kernels[0, 0, 7, 6:9], kernels[0, 0, 0, 0] = 0.33, 0.01
    assert (extent(kernels), extent(kernels, lost=0.02)) == (11, 7)
    np.testing.assert_allclose(
        centred(pruned(kernels, 0.01))[0, 0], [[0] * 3, [1 / 3] * 3, [0] * 3]
    )
    np.testing.assert_allclose(
        centroid(rescaled_kernels(pruned(kernels, 0.01), 2, 21)), 4, atol=0.01
    )


@pytest.mark.parametrize("sides", [(9, 12), (5, 7, 6)])
def test_the_blur_is_a_direct_sum_with_its_adjoint_on_any_number_of_axes(sides):
    kernels = RNG.random((2, 1, *(3, 5, 3)[: len(sides)]))
    canvas = lay_out(RNG.random((2, 1, *sides)), RNG.random((2, *sides)) > 0.2, 4)
    blur, picture = Blur(kernels, canvas.known), RNG.random((1, *canvas.shape))
    direct = [ndimage.convolve(picture[0], kernel[0], mode="wrap") for kernel in kernels]
    np.testing.assert_allclose(blur(picture)[:, 0], direct * canvas.known, atol=1e-4)
    assert np.vdot(blur(picture), canvas.observed) == pytest.approx(
        np.vdot(picture, blur.adjoint(canvas.observed)), rel=1e-5
    )
    curvature = fourier.forward(picture, len(sides)) * gradient_power(*canvas.shape)
    np.testing.assert_allclose(
        fourier.inverse(curvature, canvas.shape),
        gradient_adjoint(gradient(picture, len(sides))),
        atol=1e-5,
    )
