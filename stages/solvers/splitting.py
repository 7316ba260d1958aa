"""Deconvolution with an unknown boundary, split so that each part has a closed form."""

import numpy as np

from ..operators.arrays import Array
from ..operators.blur import Blur
from ..operators.canvas import Canvas
from ..operators.derivatives import gradient_adjoint, gradient_power
from ..operators.fourier import inverse


class Splitting:
    """Steps toward the u that minimises ½ meanₖ ‖hₖ ∗ u − gₖ‖² + ½ penalty ‖∇u − v‖².

    Only known pixels count. An augmented Lagrangian with `mask_penalty` separates that mask
    from the convolution (Zhou et al. 2015, eq. 11 to 14). A prior supplies v between the steps.
    """

    def __init__(self, canvas: Canvas, kernels: Array, latent: Array, mask_penalty: float) -> None:
        self._canvas, self._blur = canvas, Blur(kernels, canvas.known)
        self._frame_weight = mask_penalty / len(kernels)
        self._power = mask_penalty * self._blur.power.mean(0)
        self._mask_gain = canvas.known[:, None] * np.float32(1 / (1 + mask_penalty))
        self._spectrum = self._blur.spectrum(latent)
        self._multiplier = np.zeros_like(canvas.observed)

    def step(self, edges: Array, penalty: float) -> Array:
        """The next picture (c, ...), for the prior's gradient field v = `edges`."""
        shape = self._canvas.shape
        blurred = self._blur.predict(self._spectrum)
        blurred += self._multiplier
        self._multiplier = self._mask_gain * (blurred - self._canvas.observed)
        blurred -= 2 * self._multiplier
        spectrum = self._frame_weight * self._blur.backproject(blurred)
        spectrum += self._blur.spectrum(penalty * gradient_adjoint(edges))
        spectrum *= 1 / (self._power + penalty * gradient_power(*shape))
        self._spectrum = spectrum
        return inverse(spectrum, shape)
