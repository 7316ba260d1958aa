"""The frames as a blurred Gaussian scene, whose likelihood has a closed form in frequency."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..model import Array
from ..model.patch import Patch
from ..operators.arrays import Shape
from ..operators.canvas import Canvas
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward, near_origin, power, sectors_of, transfer
from ..operators.kernels import points
from .whittle import bin_means, by_bins, fit_spectra, rings_of

_MODEL_ERROR = 0.03  # of the signal, at every frequency: no real blur is exactly one convolution
_SECTORS = 16


@dataclass(frozen=True)
class SceneModel:
    """Spectra (y, x) on one canvas, scaled so that white noise has its own variance."""

    frames: Array
    scene: Array
    noise: Array
    coverage: float
    """The share of the canvas that is known; the rest was completed and holds no information."""
    shape: Shape

    def cost(self, kernels: Array) -> tuple[float, Array]:
        """The negative log likelihood per pixel, and its gradient (frame, 1, dy, dx)."""
        blur = transfer(kernels[:, 0], self.shape)
        variance = self.scene * power(blur).sum(0) + self.noise
        gain, matched = self.scene / variance, (blur.conj() * self.frames).sum(0)
        misfit = (power(self.frames).sum(0) - gain * power(matched)) / self.noise
        terms = _multiplicity(self.shape) * (misfit + self.coverage * np.log(variance))
        sharp = gain * matched
        slope = (self.coverage * gain + power(sharp) / self.noise) * blur
        slope -= sharp.conj() / self.noise * self.frames
        gradient = near_origin(slope, self.shape, kernels.shape[-1])
        return float(terms.sum(dtype=float)) / 2, gradient[:, None]


def fit_scene(canvas: Canvas, kernels: Array, patch: Patch) -> SceneModel:
    """Fit the scene's power spectrum, as a function of radius times one of direction.

    So flexible a spectrum absorbs any smooth blur. The likelihood then depends only on the blur's
    zeros and ripples, and on how the frames differ. `patch` gives the noise.
    """
    shape, coverage = canvas.shape, max(float(canvas.known.mean()), 1e-3)
    frames = forward(canvas.observed[:, 0]) * float(np.prod(shape)) ** -0.5
    frames[:, 0, 0] = 0
    blur = transfer(kernels[:, 0], shape)
    blur_power = power(blur).sum(0) + 1e-12
    measured = power((blur.conj() * frames).sum(0)) / blur_power / coverage
    rings, sectors = rings_of(shape), sectors_of(shape, _SECTORS)
    noise = float(patch.noise.mean()) ** 2 * patch.noise_colour(shape)
    noise += _MODEL_ERROR**2 * bin_means(power(frames).mean(0), rings)
    scene = 1 / (gradient_power(*shape) + 2e-3)
    scene *= np.median((measured / (scene * blur_power))[scene > 4]) + 1e-12
    low_pass = (gradient_power(*shape) + 1e-2) ** -0.5  # blur distorts the directions least there
    steps = [by_bins(rings)] * 4 + [by_bins(sectors, low_pass)] * 3 + [by_bins(rings)]
    scene, _ = fit_spectra(measured, blur_power, scene, noise, steps)
    return SceneModel(frames, scene, noise, coverage, shape)


def spectral_cost(patch: Patch, kernels: Array, padding: int) -> float:
    """The negative log likelihood per pixel under a Gaussian scene. It needs no edges.

    Costs can be compared if they share `padding`.
    """
    return canvas_cost(patch.completed(kernels, padding), kernels, patch)


def canvas_cost(canvas: Canvas, kernels: Array, patch: Patch) -> float:
    """`spectral_cost` for frames that already lie on a completed canvas."""
    model = fit_scene(canvas, kernels, patch)
    return model.cost(kernels)[0] / model.coverage


def spectral_gain(patch: Patch, kernels: Array) -> float:
    """How far the spectral cost lies below that with no blur."""
    none, size = points((len(kernels), 1), 1), kernels.shape[-1]
    return spectral_cost(patch, none, size) - spectral_cost(patch, kernels, size)


@lru_cache(maxsize=4)
def _multiplicity(shape: Shape) -> Array:
    """Each entry's share of the whole spectrum, of which a real FFT keeps half."""
    counts = np.full((shape[0], shape[1] // 2 + 1), 2, np.float32)
    counts[:, [0, -1]] = 1
    counts[0, 0] = 0
    return counts / (shape[0] * shape[1])
