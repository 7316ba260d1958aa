"""Deconvolution with an unknown boundary, split so that each part has a closed form."""

import numpy as np

from ..canvas import Canvas
from ..fourier import forward, gradient_adjoint, gradient_power, inverse, power, transfer
from ..ports import Array


class Splitting:
    """Steps toward the u that minimises ½ meanₖ ‖hₖ ∗ u − gₖ‖² + ½ stiffness ‖∇u − v‖².

    Only known pixels count. An augmented Lagrangian with the weight `penalty` separates that mask
    from the convolution (Zhou et al. 2015, eq. 11 to 14). A prior supplies v between the steps.
    """

    def __init__(self, canvas: Canvas, kernels: Array, latent: Array, penalty: float) -> None:
        self._canvas = canvas
        self._penalty = penalty
        self._blur = transfer(kernels.astype(np.float32), canvas.shape)
        self._adjoint = self._blur.conj() * (penalty / len(kernels))
        self._power = penalty * power(self._blur).mean(0)
        self._pull = canvas.known[:, None] * np.float32(1 / (1 + penalty))
        self._spectrum = forward(latent)
        self._multiplier = np.zeros_like(canvas.observed)

    def step(self, edges: Array, stiffness: float) -> Array:
        """The next picture (c, y, x), drawn toward the gradient field `edges`."""
        shape = self._canvas.shape
        blurred = inverse(self._blur * self._spectrum, shape)
        blurred += self._multiplier
        self._multiplier = self._pull * (blurred - self._canvas.observed)
        blurred -= 2 * self._multiplier
        wanted = (self._adjoint * forward(blurred)).sum(0)
        wanted += forward(stiffness * gradient_adjoint(edges))
        wanted *= 1 / (self._power + stiffness * gradient_power(*shape))
        self._spectrum = wanted
        return inverse(wanted, shape)
