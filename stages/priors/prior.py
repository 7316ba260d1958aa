"""The interface between a prior and the solvers."""

from dataclasses import dataclass

import numpy as np

from ..model import Array

# These make either form of a prior smooth about as much as the built-in ones do.
_THRESHOLD, _STIFFNESS = 2.0, 8.0  # of a denoiser that serves as a gradient
_NOISE_PER_THRESHOLD, _STEP, _STEPS = 0.3, 0.3, 4  # of a gradient that serves as a denoiser


@dataclass
class Prior:
    """What sharp scenes (c, y, x) or (c, z, y, x) look like, on a periodic canvas.

    A subclass defines `denoise` or `gradient`, and the other is derived from it. It knows neither
    the blur nor the sensor: the noise is made the same at every level before the prior is called.
    """

    weight: float = 1
    """More gives a smoother result, whatever the noise."""
    iterations: int = 8
    """The iterations of half-quadratic splitting that this prior needs."""

    def __init_subclass__(cls) -> None:
        if cls.denoise is Prior.denoise and cls.gradient is Prior.gradient:
            raise TypeError(f"the prior {cls.__name__} must define `denoise` or `gradient`.")

    def denoise(self, scene: Array, threshold: float, iteration: int) -> Array:
        """The proximal step: `scene` without the detail that is weaker than about `threshold`.

        It may overwrite `scene`. By default, it takes a few steps down the gradient.
        """
        noise = np.float32(_NOISE_PER_THRESHOLD * threshold)
        noisy = scene / noise
        clean = noisy.copy()
        for _ in range(_STEPS):
            gradient, curvature = self.gradient(clean, iteration)
            clean -= (clean - noisy + _STEP * gradient) / (1 + _STEP * curvature)
        return np.asarray(clean * noise)

    def gradient(self, scene: Array, iteration: int) -> tuple[Array, Array]:
        """The penalty's gradient at a scene whose noise is 1, and a diagonal bound on its Hessian.

        By default, the gradient is what the denoiser removes (regularisation by denoising).
        """
        removed = scene - self.denoise(scene.copy(), _THRESHOLD, iteration)
        return _STIFFNESS * removed, np.full_like(scene, _STIFFNESS)
