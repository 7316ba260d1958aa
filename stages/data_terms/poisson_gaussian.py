"""The data term for photon counts with read noise, over a background, for any number of axes."""

import numpy as np
from numpy.typing import ArrayLike

from ..model import Array, Observation
from ..operators.blur import Blur
from ..operators.canvas import canvas_shape, cropped, padded
from ..operators.compiled import compiled
from ..operators.fourier import inverse

_DAMPING = 0.02
_SATURATED_CURVATURE = np.float32(0.03)  # light that few unsaturated pixels see takes long steps


class PoissonGaussian:
    """Frames g ≈ Hu + b, whose variance is that of the background b plus `gain · Hu`.

    Its gradient Hᵀ((Hu + b − g) / variance) is that of the shifted Poisson likelihood, and of least
    squares where the gain is 0. A saturated pixel objects only to a prediction below it.
    """

    def __init__(
        self,
        observation: Observation,
        kernels: Array,
        padding: ArrayLike,
        background: Array | float = 0,
        damping: float = _DAMPING,
    ) -> None:
        """The scene u lies on a canvas that is at least `padding` larger than the frames.

        `damping` is added to the curvature, as a share of that of light as bright as the noise. It
        holds back the pixels that no frame sees.
        """
        self.noise, self._size = observation.noise, observation.shape
        noise, samples = self.noise, observation.samples
        shape = canvas_shape(observation.shape, padding)
        self.blur = Blur(kernels, padded(observation.known, shape))
        self.excess = padded((samples - background).astype(np.float32, copy=False), shape)
        """(frame, c, ...): the frames less the background, on the canvas."""
        # The model's error grows with the light, and reaches its stated size at the range's top.
        gain = (noise.gain + noise.model_error**2).mean(1).ravel()
        dark = np.broadcast_to(noise.variance(background), samples.shape).astype(np.float32)
        weights = np.broadcast_to(observation.weights[:, None], samples.shape).astype(np.float32)
        arrays = (
            padded(dark, shape, 1),
            padded(weights, shape),
            padded(observation.saturated, shape),
        )
        self._terms = (*(_by_frame(a) for a in (self.excess, *arrays)), gain.astype(np.float32))
        self._saturated = arrays[-1]
        typical_dark = np.median(_by_frame(dark)[:, ::97], 1)
        self._damping = np.float32(damping * np.sum(1 / (np.sqrt(typical_dark) + gain)))
        self._curvature = np.zeros(())

    def crop(self, pixels: Array) -> Array:
        """The part of a canvas-sized array that the frames lie on."""
        return cropped(pixels, self._size)

    def residual(self, scene: Array) -> Array:
        """(frame, c, ...): g − b − Hu on the canvas; 0 where the frames have no objection."""
        residual = (self.excess - self.blur(scene)) * self.blur.known
        return np.asarray(np.where(self._saturated, np.maximum(residual, 0), residual))

    def add_gradient(self, scene: Array, gradient: Array, curvature: Array, iteration: int) -> None:
        blur = self.blur
        residual = blur.predict(blur.spectrum(scene))
        weighted = np.empty_like(residual)
        _weigh(_by_frame(residual), _by_frame(weighted), *self._terms)
        gradient += inverse(blur.backproject(residual), blur.shape, overwrite=True)
        # De Pierro's bound follows Hu, which settles early, so it is renewed ever more rarely.
        if (iteration + 1).bit_count() == 1:
            bound = inverse(blur.backproject(weighted), blur.shape, overwrite=True)
            self._curvature = np.maximum(bound, 0) + self._damping
        curvature += self._curvature


def _by_frame(values: Array) -> Array:
    return values.reshape(len(values), -1)


@compiled
def _weigh(
    predicted: Array,
    weighted: Array,
    excess: Array,
    dark: Array,
    weights: Array,
    saturated: Array,
    gain: Array,
) -> None:
    """Replace Hu by the residual over its variance, and set `weighted` to Hu over that variance."""
    zero, one = np.float32(0), np.float32(1)
    for k in range(len(predicted)):
        for at in range(predicted.shape[1]):
            light = max(predicted[k, at], zero)
            precision = weights[k, at] / (dark[k, at] + gain[k] * light)
            residual = light - excess[k, at]
            weighted[k, at] = (
                light * precision * (_SATURATED_CURVATURE if saturated[k, at] else one)
            )
            predicted[k, at] = precision * (min(residual, zero) if saturated[k, at] else residual)
