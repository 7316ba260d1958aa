"""The random walk itself (Xiao et al. 2015, algorithm 2). It knows no prior and no data term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np
from numba.extending import overload, register_jitable
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from ...model import Array, Parameters
from ...operators.compiled import compiled
from .energy import Penalty, WalkPrior, margin_for, penalty_for
from .misfit import Observations, misfit_for

_STEP_SIGMA = 4.0  # the σ of eq. 7, in pixels
_JUMP_CHANCE = 0.02
_GAMMA = 0.1  # a lower fraction of accepted samples halves the quantum
_EPSILON = 0.001  # the walk stops when both that fraction and the quantum are lower
# Without numba's runtime, arrays are passed with no counting of references, which would cost
# more than a sample itself.
_OPTIONS: Any = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "_nrt": False}


class Misfit(Protocol):
    """A data term: a named tuple of arrays, with methods that numba can compile."""

    def change(self, values: Array, site: int, quantum: float) -> tuple[float, float]:
        """How the term would change if the quantum were added at the site, or taken away."""

    def accept(self, site: int, amount: float) -> None:
        """Update the term's state after the amount was added at the site."""


@dataclass(frozen=True)
class Effort:
    """A walk's length and its first step size."""

    iterations: int
    samples: float
    """Proposals in each iteration, for each free pixel."""
    quantum: float
    """The amount that a sample adds or takes away, at first."""


def walk(
    values: Array,
    free: Array,
    misfit: Misfit,
    penalty: Penalty,
    effort: Effort,
    rng: np.random.Generator,
) -> None:
    """Lower misfit plus penalty by changing `values` (c, y, x) in place, where `free`."""
    sites = np.flatnonzero(free)
    proposals, quantum = round(effort.samples * len(sites)), effort.quantum
    for _ in range(effort.iterations if proposals else 0):
        accepted = _sample(values, free.ravel(), sites, misfit, penalty, quantum, proposals, rng)
        if accepted < _EPSILON * proposals and quantum < _EPSILON:
            break
        if accepted < _GAMMA * proposals:
            quantum /= 2


@register_jitable(**_OPTIONS)
def change_at(
    values: Array, misfit: Misfit, penalty: Penalty, site: int, quantum: float
) -> tuple[float, float]:
    """The objective's change for the quantum added to flat `values`, and taken away (eq. 4)."""
    misfit_up, misfit_down = _change(misfit, values, site, quantum)
    penalty_up, penalty_down = _change(penalty, values, site, quantum)
    return misfit_up + penalty_up, misfit_down + penalty_down


@compiled
def _sample(
    picture: Array,
    free: Array,
    sites: Array,
    misfit: Misfit,
    penalty: Penalty,
    quantum: float,
    proposals: int,
    rng: np.random.Generator,
) -> int:
    """Run one iteration, and count the accepted samples. Each step moves to the next channel."""
    _, rows, columns = picture.shape
    values = picture.reshape(-1)
    accepted, chain, last_change = 0, sites[int(rng.random() * len(sites))], 0.0
    for _ in range(proposals):
        dy, dx = (
            round(_STEP_SIGMA * rng.standard_normal()),
            round(_STEP_SIGMA * rng.standard_normal()),
        )
        site = chain + (rows + dy) * columns + dx
        site -= len(values) if site >= len(values) else 0
        if rng.random() < _JUMP_CHANCE or not (0 <= site < len(values) and free[site]):
            site = sites[int(rng.random() * len(sites))]
        up, down = change_at(values, misfit, penalty, site, quantum)
        change, amount = (up, quantum) if up < down else (down, -quantum)
        if change < 0:
            accepted += 1
            values[site] += amount
            _accept(misfit, site, amount)
        # Russian roulette (eq. 5): the chain tends to stay where the objective fell more.
        if last_change >= 0 or change / last_change >= rng.random():
            chain = site
        last_change = change
    return accepted


def _change(term: Misfit | Penalty, values: Array, site: int, quantum: float) -> Any:
    return term.change(values, site, quantum)


def _accept(term: Misfit, site: int, amount: float) -> None:
    term.accept(site, amount)


# numba knows a named tuple's fields but not its methods: hand it those of the tuple's class.
overload(_change, _OPTIONS, strict=False)(
    lambda term, values, site, quantum: term.instance_class.change
)
overload(_accept, _OPTIONS, strict=False)(lambda term, site, amount: term.instance_class.accept)


class Walk(Parameters):
    """The settings that every walk has."""

    iterations: PositiveInt = Field(5, description="Iterations; each may halve the quantum.")
    samples: PositiveFloat = Field(1, description="Proposals per pixel in each iteration.")
    quantum: PositiveFloat = Field(0.02, description="What a sample adds or takes away at first.")
    seed: NonNegativeInt = Field(0, description="Seed of the random numbers.")
    photons: PositiveFloat | None = Field(
        None, description="The photon count at full brightness, to model Poisson noise."
    )

    @property
    def effort(self) -> Effort:
        return Effort(self.iterations, self.samples, self.quantum)


@dataclass(frozen=True)
class Walker:
    """Walks over pictures on a periodic canvas."""

    kernels: Array
    priors: Sequence[WalkPrior]
    rng: np.random.Generator
    level: int | None = None

    def improve(
        self, picture: Array, observations: Observations, effort: Effort, free: Array | bool = True
    ) -> Array:
        """A better picture (c, y, x), changed only where `free`."""
        # A margin lets samples skip all checks of bounds. The canvas is rolled so that the
        # margin adjoins the middle of its surround, which no frame sees.
        radius = self.kernels.shape[-1] // 2
        margin = max(radius, margin_for(self.priors))

        def unrolled(array: Array, mode: Literal["constant", "edge"] = "constant") -> Array:
            widths = [(0, 0)] * (array.ndim - 2) + [(margin, margin)] * 2
            return np.pad(np.roll(array, (radius, radius), (-2, -1)), widths, mode)

        values = unrolled(picture, "edge")
        observations = replace(
            observations,
            observed=unrolled(observations.observed),
            trusted=unrolled(observations.trusted),
            clipped=None if observations.clipped is None else unrolled(observations.clipped),
        )
        misfit = misfit_for(values, self.kernels, observations)
        penalty = penalty_for(self.priors, values.shape, self.level)
        movable = unrolled(np.broadcast_to(free, picture.shape))
        walk(values, movable, misfit, penalty, effort, self.rng)
        rows, columns = picture.shape[-2:]
        inner = values[:, margin : margin + rows, margin : margin + columns]
        return np.roll(inner, (-radius, -radius), (-2, -1))
