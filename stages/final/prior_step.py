"""The slot `prior` of the final pass, and the adaptor for priors that run their own loop."""

from typing import cast, get_type_hints

import numpy as np

from ..data_terms.least_squares import WeightedLeastSquares
from ..model import Array, Observation, Step
from ..priors.prior import Prior


class DataTerm:
    """The Gaussian data term, as it is handed to a prior that runs its own loop."""

    def __init__(self, data: WeightedLeastSquares) -> None:
        self.canvas, self.noise, self.colour = data.canvas, data.noise, data.observation.colour
        self._data = data

    def start(self) -> Array:
        """A first estimate (c, y, x) on the canvas: sharp but noisy."""
        return self._data.start()

    def minimise(self, penalty: Array | float, target: Array) -> Array:
        """The u with `(HᵀH + penalty) u = Hᵀg + target`; `penalty` may be a spectrum."""
        return self._data.minimise(penalty, target)

    def solve(self, stiffness: Array | float, force: Array) -> Array:
        """`minimise`, under the names of version 1.0."""
        return self.minimise(stiffness, force)


class PriorStep(Step):
    """A function `(observation, settings) -> Prior`, or `(data, settings) -> Array`."""

    role = "prior"

    @property
    def has_own_loop(self) -> bool:
        """Whether it is of the second kind, which needs Gaussian noise and a 2-D picture."""
        returned = get_type_hints(self.stage.function).get("return")
        return not (isinstance(returned, type) and issubclass(returned, Prior))

    @property
    def separable(self) -> bool:
        """Whether it takes each channel alone; red, green and blue always stay together."""
        return getattr(self.settings, "separable", not self.has_own_loop)

    def prior(self, observation: Observation) -> Prior:
        return cast(Prior, self.run(observation))

    def solve(self, data: WeightedLeastSquares) -> Array:
        return np.asarray(self.run(DataTerm(data)))
