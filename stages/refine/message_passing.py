"""Refining one frame's PSF against texture as well as edges, by approximate message passing.

A cartoon explains only the strong edges, so a fit to it loses a trail's faint stretches. A denoised
restoration keeps far more of the scene, but also a share of the PSF's own error, and a fit to it
would only confirm that PSF. Onsager's correction takes that share out.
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

_THRESHOLD = 0.9  # of the frame's standard deviation: ringing must not pass
_COUPLING = 6
_START_ERROR, _LEAST_ERROR = 0.004, 0.002  # added to the noise: in the restoration, and in the fit
_PROBE, _MOST_DIVERGENCE = 0.05, 0.8
_ANCHOR, _LIT = (
    2,
    0.01,
)  # the pull toward the start, and the share of its peak that counts as its own
_TRUST = 0.8  # in the fitted gain; at 1 the noise widens the kernel a little
_SIGNIFICANCE, _FAINTEST = 3, 0.005
_MOMENTUM, _STEPS = 0.6, 25


def refine_kernel(frame: Patch, start: Array, iterations: int) -> Array:
    """A kernel (1, 1, dy, dx) that fits a single frame better than `start`, on the same support."""
    canvas, kernel = frame.completed(start), start
    shape, sigma = canvas.shape, float(frame.noise[0])
    threshold = _THRESHOLD * frame.std
    error = float(np.hypot(sigma, _START_ERROR))
    penalty: Array = smoothness(error, shape) + np.float32(1e-4)
    clean = np.zeros((), np.complex64)
    for iteration in range(iterations):
        complete_canvas(canvas, kernel, frame.noise, steps=4, jointly=False)
        seen, blur = forward(canvas.observed[0, 0]), transfer(kernel[0, 0], shape)
        noisy = (blur.conj() * seen + penalty * clean) / (power(blur) + penalty)
        clean, extrinsic = _denoised(noisy, shape, threshold, iteration)
        penalty = np.asarray(_COUPLING * (error / threshold) ** 2, np.float32)
        slope, hessian = _likelihood(seen, blur, extrinsic, sigma**2 + _LEAST_ERROR**2, shape)
        anchor = transfer(_anchor(kernel[0, 0], start[0, 0]), shape)
        new = _stepped(kernel, blur, anchor, slope, hessian, shape)
        kernel = normalised(new + _MOMENTUM * (0 < iteration < iterations - 2) * (new - kernel))
    return centred(pruned(kernel, _FAINTEST))


def _denoised(noisy: Array, shape: Shape, threshold: float, iteration: int) -> tuple[Array, Array]:
    """The spectrum after shrinkage, and the same without what merely passed through.

    A faint random probe shows the share that passes in each ring of frequencies: the divergence.
    """
    picture, rings = inverse(noisy, shape), rings_of(shape)
    probe = _PROBE * threshold * np.random.default_rng(iteration).standard_normal(shape, np.float32)
    probed = picture + probe
    for each in (picture, probed):
        shrink_blocks(each, threshold, grid_offsets(2, iteration))
    clean, sent, passed = forward(picture), forward(probe), forward(probed - picture)
    divergence = bin_means((passed * sent.conj()).real, rings) / bin_means(power(sent), rings)
    divergence = divergence.clip(0, _MOST_DIVERGENCE)
    return clean, (clean - divergence * noisy) / (1 - divergence)


def _likelihood(
    seen: Array, blur: Array, scene: Array, noise: float, shape: Shape
) -> tuple[Array, Array]:
    """The slope and Fisher's information of Whittle's cost, at each frequency of the blur.

    The true scene is `scene` times a gain, plus a Gaussian error; both are fitted in each ring. So
    a blur that is smooth and round, which the scene could have had by itself, hardly changes.
    """
    rings, passed, roughness = rings_of(shape), power(blur) + 1e-12, gradient_power(*shape)
    seen, scene = (spectrum * float(np.prod(shape)) ** -0.5 for spectrum in (seen, scene))
    predicted = blur * scene
    misfit = power(seen - predicted)
    doubt = np.maximum(bin_means(misfit, rings) - noise, 0.1 * noise) / bin_means(passed, rings)
    doubt, _ = fit_spectra(misfit, passed, doubt, np.asarray(noise, "f4"), [by_bins(rings)] * 2)
    precision = (roughness > 4 * roughness[1, 0]) / (doubt * passed + noise)
    matched, total = ((each * predicted.conj()).real * precision for each in (seen, predicted))
    gain = (bin_means(matched, rings) / (bin_means(total, rings) + 1e-20)).clip(0.3, 3) ** _TRUST
    scene, residual = gain * scene, seen - gain * predicted
    slope = doubt * blur * (1 - power(residual) * precision) - scene.conj() * residual
    return slope * precision, (power(scene) + doubt**2 * passed * precision) * precision


def _anchor(kernel: Array, start: Array) -> Array:
    """The kernel, but with the start's shape where that has light: edges tell detail better."""
    lit = ndimage.maximum_filter(start > _LIT * start.max(), 3)
    return np.where(lit, start * (kernel[lit].sum() / start[lit].sum()), kernel)


def _stepped(
    kernel: Array, blur: Array, anchor: Array, slope: Array, hessian: Array, shape: Shape
) -> Array:
    """A step of Fisher scoring over kernels that are sparse and not negative."""
    curvature = float(hessian.mean())
    pull = _ANCHOR * curvature * gradient_power(*shape)
    target = near_origin(hessian * blur - slope + pull * anchor, shape, kernel.shape[-1])
    error = float(curvature / np.prod(shape)) ** 0.5
    target = target - _SIGNIFICANCE * reweighted_l1_weights(kernel, error, curvature)
    return normalised(descend_kernels(hessian + pull, shape, target, kernel, _STEPS))
