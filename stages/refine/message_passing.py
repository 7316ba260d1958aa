"""Refining one frame's PSF against texture as well as edges, by approximate message passing.

A cartoon explains only the strong edges, so a fit to it loses a motion path's faint parts. A
denoised restoration keeps far more of the scene, but also a share of the PSF's own error, and a fit
to it would only confirm that PSF. Onsager's correction takes that share out.
"""

import numpy as np
from scipy import ndimage

from ..model import Array
from ..model.patch import Patch
from ..operators.arrays import Shape
from ..operators.block_dct import grid_offsets, shrink_blocks
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward, inverse, near_origin, power, transfer
from ..operators.kernels import centred, normalised, pruned
from ..scores.whittle import bin_means, by_bins, fit_spectra, rings_of
from ..solvers.completion import complete_canvas, smoothness
from ..solvers.descent import descend_kernels
from ..steps.significant import reweighted_l1_weights

_THRESHOLD = 0.9  # of the frame's standard deviation; high enough to remove ringing
_COUPLING = 6  # scales the penalty that ties each restoration to the last denoised one
_RESTORATION_ERROR, _FIT_ERROR = 0.004, 0.002  # model errors that are added to the noise
_PROBE = 0.05  # the amplitude of the divergence's probe, over the threshold
_MAX_DIVERGENCE = 0.8
_ANCHOR_WEIGHT = 2  # of the penalty on departing from the start's fine detail
_SUPPORT_FLOOR = 0.01  # the start's support is where it exceeds this fraction of its peak
_GAIN_EXPONENT = 0.8  # shrinks the fitted gain toward 1, or noise would widen the kernel
_SIGNIFICANCE = 3  # standard errors that new mass must reach
_PRUNE = 0.005
_MOMENTUM, _STEPS = 0.6, 25


def refine_kernel(frame: Patch, start: Array, iterations: int) -> Array:
    """A kernel (1, 1, dy, dx) that fits a single frame better than `start`, on the same support."""
    canvas, kernel = frame.completed(start), start
    shape, sigma = canvas.shape, float(frame.noise[0])
    threshold = _THRESHOLD * frame.std
    error = float(np.hypot(sigma, _RESTORATION_ERROR))
    penalty: Array = smoothness(error, shape) + np.float32(1e-4)
    clean = np.zeros((), np.complex64)
    for iteration in range(iterations):
        complete_canvas(canvas, kernel, frame.noise, steps=4, jointly=False)
        observed, blur = forward(canvas.observed[0, 0]), transfer(kernel[0, 0], shape)
        noisy = (blur.conj() * observed + penalty * clean) / (power(blur) + penalty)
        clean, extrinsic = _denoised(noisy, shape, threshold, iteration)
        penalty = np.asarray(_COUPLING * (error / threshold) ** 2, np.float32)
        slope, hessian = _gradient_and_information(
            observed, blur, extrinsic, sigma**2 + _FIT_ERROR**2, shape
        )
        anchor = transfer(_anchor(kernel[0, 0], start[0, 0]), shape)
        new = _fisher_step(kernel, blur, anchor, slope, hessian, shape)
        kernel = normalised(new + _MOMENTUM * (0 < iteration < iterations - 2) * (new - kernel))
    return centred(pruned(kernel, _PRUNE))


def _denoised(noisy: Array, shape: Shape, threshold: float, iteration: int) -> tuple[Array, Array]:
    """The spectrum after DCT shrinkage, without and with Onsager's correction.

    A faint random probe measures the denoiser's divergence in each ring of frequencies.
    """
    picture, rings = inverse(noisy, shape), rings_of(shape)
    probe = _PROBE * threshold * np.random.default_rng(iteration).standard_normal(shape, np.float32)
    probed = picture + probe
    for each in (picture, probed):
        shrink_blocks(each, threshold, grid_offsets(2, iteration))
    clean, sent, passed = forward(picture), forward(probe), forward(probed - picture)
    divergence = bin_means((passed * sent.conj()).real, rings) / bin_means(power(sent), rings)
    divergence = divergence.clip(0, _MAX_DIVERGENCE)
    return clean, (clean - divergence * noisy) / (1 - divergence)


def _gradient_and_information(
    observed: Array, blur: Array, scene: Array, noise: float, shape: Shape
) -> tuple[Array, Array]:
    """The gradient and the Fisher information of Whittle's cost, at each frequency of the blur.

    The true scene is `scene` times a gain, plus a Gaussian error; both are fitted in each ring. So
    a blur that is smooth and round, which the scene could have had by itself, hardly changes.
    """
    rings, passed, roughness = rings_of(shape), power(blur) + 1e-12, gradient_power(*shape)
    observed, scene = (spectrum * float(np.prod(shape)) ** -0.5 for spectrum in (observed, scene))
    predicted = blur * scene
    misfit = power(observed - predicted)
    variance = np.maximum(bin_means(misfit, rings) - noise, 0.1 * noise) / bin_means(passed, rings)
    variance, _ = fit_spectra(
        misfit, passed, variance, np.asarray(noise, "f4"), [by_bins(rings)] * 2
    )
    precision = (roughness > 4 * roughness[1, 0]) / (variance * passed + noise)
    matched, total = ((each * predicted.conj()).real * precision for each in (observed, predicted))
    gain = (bin_means(matched, rings) / (bin_means(total, rings) + 1e-20)).clip(
        0.3, 3
    ) ** _GAIN_EXPONENT
    scene, residual = gain * scene, observed - gain * predicted
    slope = variance * blur * (1 - power(residual) * precision) - scene.conj() * residual
    return slope * precision, (power(scene) + variance**2 * passed * precision) * precision


def _anchor(kernel: Array, start: Array) -> Array:
    """The kernel with the start's shape on the start's support, which edges resolve better."""
    support = ndimage.maximum_filter(start > _SUPPORT_FLOOR * start.max(), 3)
    return np.where(support, start * (kernel[support].sum() / start[support].sum()), kernel)


def _fisher_step(
    kernel: Array, blur: Array, anchor: Array, slope: Array, hessian: Array, shape: Shape
) -> Array:
    """A step of Fisher scoring over kernels that are sparse and not negative."""
    curvature = float(hessian.mean())
    anchor_weight = _ANCHOR_WEIGHT * curvature * gradient_power(*shape)
    target = near_origin(hessian * blur - slope + anchor_weight * anchor, shape, kernel.shape[-1])
    error = float(curvature / np.prod(shape)) ** 0.5
    target = target - _SIGNIFICANCE * reweighted_l1_weights(kernel, error, curvature)
    return normalised(descend_kernels(hessian + anchor_weight, shape, target, kernel, _STEPS))
