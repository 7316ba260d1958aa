"""The data term for photon counts with read noise, over a background, for any number of axes."""

import numpy as np

from ..model import Array
from ..operators.arrays import Shape
from ..operators.blur import Blur
from ..operators.compiled import compiled
from ..operators.fourier import inverse

_LEAST_BOUND = 0.02  # of that for light as bright as the noise: holds pixels that no frame sees


class PoissonGaussian:
    """Frames g ≈ Hu whose variance is `dark + gain · Hu`, with the background already in `dark`.

    Its gradient Hᵀ((Hu − g) / variance) is that of the shifted Poisson likelihood, and of least
    squares where the gain is 0. A saturated pixel objects only to a prediction below it.
    """

    def __init__(
        self, blur: Blur, excess: Array, dark: Array, gain: Array, saturated: Array
    ) -> None:
        """`excess` (frame, 1, ...) is the frames less the background; `gain` is (frame)."""
        self._blur, self._gain = blur, gain.astype(np.float32)
        self._excess, self._dark = (_by_frame(a, excess.shape, np.float32) for a in (excess, dark))
        # 0 where a pixel is unknown, 1 where it is known, and 2 where it is saturated.
        self._state = _by_frame(blur.known * (1 + saturated), excess.shape, np.uint8)
        self._calls, self._bound = 0, np.zeros(())
        self._least = np.float32(
            _LEAST_BOUND * np.sum(1 / (np.sqrt(np.median(self._dark[:, ::97], 1)) + gain))
        )

    def add_to(self, point: Array, slope: Array, curvature: Array) -> None:
        blur = self._blur
        residual = blur.predict(blur.spectrum(point))
        weighted = np.empty_like(residual)
        rows, weighted_rows = (a.reshape(len(a), -1) for a in (residual, weighted))
        _weigh(rows, weighted_rows, self._excess, self._dark, self._gain, self._state)
        slope += inverse(blur.backproject(residual), blur.shape, overwrite=True)
        self._calls += 1
        # De Pierro's bound follows Hu, which settles early, so it is renewed ever more rarely.
        if self._calls & (self._calls - 1) == 0:
            bound = inverse(blur.backproject(weighted), blur.shape, overwrite=True)
            self._bound = np.maximum(bound, 0) + self._least
        curvature += self._bound


def _by_frame(values: Array, shape: Shape, dtype: type) -> Array:
    return np.ascontiguousarray(np.broadcast_to(values, shape), dtype).reshape(shape[0], -1)


@compiled
def _weigh(
    predicted: Array, weighted: Array, excess: Array, dark: Array, gain: Array, state: Array
) -> None:
    """Replace Hu by (Hu − g) / variance, and give Hu / variance."""
    zero = np.float32(0)
    for k in range(len(predicted)):
        for at in range(predicted.shape[1]):
            light = max(predicted[k, at], zero)
            precision = np.float32(state[k, at] > 0) / (dark[k, at] + gain[k] * light)
            miss = light - excess[k, at]
            weighted[k, at] = light * precision
            predicted[k, at] = precision * (min(miss, zero) if state[k, at] > 1 else miss)
