"""What a prior of the walk is: an energy of a few neighbouring pixels, summed over all places."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pydantic import Field, PositiveFloat

from ..errors import InputError
from ..model import Array, Parameters, Step

Offset = tuple[int, int, int]
"""Channels, rows and columns from a place. The channel after the last is the first."""

HERE: tuple[Offset, ...] = ((0, 0, 0),)
FORWARD = (*HERE, (0, 1, 0), (0, 0, 1))
"""A pixel, then those below and to the right of it."""
CROSS = (*FORWARD, (0, -1, 0), (0, 0, -1))
"""Those, then the ones above and to the left."""


@dataclass(frozen=True)
class LocalEnergy:
    """What a stage of the role `walk-prior` returns."""

    function: Callable[[Array, float], float]
    """`(pixels, shape) -> energy`, for numba to compile. `pixels[i]` is the one at `reads[i]`."""
    reads: tuple[Offset, ...]
    shape: float = 1
    """A constant of the function's own, such as an exponent."""


class Weighted(Parameters):
    """The settings that every prior of the walk has."""

    weight: PositiveFloat = Field(1e-3, description="Weight beside the squared misfit.")
    first_weight: PositiveFloat | None = Field(
        None,
        description="The weight at the coarsest level, which is halved or doubled at each "
        "finer one until it reaches `weight`.",
    )


class Sparse(Weighted):
    exponent: float = Field(0.8, gt=0, le=1, description="The p of the ℓp norm.")


class WalkPrior(Step):
    """Gives a `LocalEnergy`. Its settings derive from `Weighted`."""

    role = "walk-prior"

    def __call__(self) -> LocalEnergy:
        energy: LocalEnergy = self.run()
        return energy

    def weight_at(self, level: int | None) -> float:
        """The weight at a level of the pyramid, counted from the coarsest, or after all levels."""
        settings = self.settings
        if not isinstance(settings, Weighted):
            raise InputError(f'the settings of the walk-prior "{self.use}" must be `Weighted`.')
        first, last = settings.first_weight, settings.weight
        if first is None or level is None:
            return last
        return min(max(last, math.ldexp(first, -level)), math.ldexp(first, level))


def priors(*tables: dict[str, str | float]) -> Callable[[], tuple[WalkPrior, ...]]:
    """A parameter's default priors. They are looked up on use, once all stages are known."""
    return lambda: tuple(WalkPrior.model_validate(table) for table in tables)
