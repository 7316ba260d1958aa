"""The walk's priors: each is an energy of a few neighbouring pixels, summed over the array."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from pydantic import Field, PositiveFloat

from ...errors import InputError
from ...model import Array, Parameters, Step
from ...operators.compiled import callback

Offset = tuple[int, int, int]
"""Channels, rows and columns from a place. The channel after the last is the first."""

HERE: tuple[Offset, ...] = ((0, 0, 0),)
FORWARD = (*HERE, (0, 1, 0), (0, 0, 1))
"""A pixel, then those below and to the right of it."""
CROSS = (*FORWARD, (0, -1, 0), (0, 0, -1))
"""The pixels of `FORWARD`, then those above and to the left."""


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
    """A step that gives a `LocalEnergy`. Its settings derive from `Weighted`."""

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


_SIGNATURE = types.float32(types.CPointer(types.float32), types.float32)
_compiling = threading.Lock()


class Penalty(NamedTuple):
    """Priors on a flattened array (c, y, x) whose outermost `margin` pixels never change."""

    addresses: Array
    weights: Array
    shapes: Array
    counts: Array
    """How many pixels each prior reads."""
    offsets: Array
    """(prior, read), in the flattened array."""
    scratch: Array

    def change(self, values: Array, site: int, quantum: float) -> tuple[float, float]:
        """How the penalty would change if the quantum were added at the site, or taken away."""
        up = down = 0.0
        pixels, size = self.scratch, len(values)
        for prior in range(len(self.addresses)):
            address, shape, count = self.addresses[prior], self.shapes[prior], self.counts[prior]
            for own in range(count):
                place = site - self.offsets[prior, own]
                for read in range(count):
                    index = place + self.offsets[prior, read]
                    index += size if index < 0 else -size if index >= size else 0
                    pixels[read] = values[np.uint64(index)]
                now = _call(address, pixels, shape)
                pixels[own] = values[site] + quantum
                up += self.weights[prior] * (_call(address, pixels, shape) - now)
                pixels[own] = values[site] - quantum
                down += self.weights[prior] * (_call(address, pixels, shape) - now)
        return up, down


def margin_for(priors: Sequence[WalkPrior]) -> int:
    """How far from a changing pixel the priors read."""
    return max((int(np.ptp(prior().reads, 0)[1:].max()) for prior in priors), default=0)


def penalty_for(
    priors: Sequence[WalkPrior], shape: tuple[int, ...], level: int | None = None
) -> Penalty:
    """Prepare priors for an array (c, y, x). Those that need more channels are left out."""
    channels, rows, columns = shape
    usable = [prior for prior in priors if np.ptp(prior().reads, 0)[0] < channels]
    energies = [prior() for prior in usable]
    counts = np.array([len(energy.reads) for energy in energies], np.int64)
    offsets = np.zeros((len(energies), counts.max(initial=1)), np.int64)
    for row, energy in zip(offsets, energies, strict=True):
        row[: len(energy.reads)] = np.array(energy.reads) @ (rows * columns, columns, 1)
    with _compiling:
        addresses = [_callback(energy.function).address for energy in energies]
    return Penalty(
        addresses=np.array(addresses, np.uint64),
        weights=np.array([prior.weight_at(level) for prior in usable], np.float32),
        shapes=np.array([energy.shape for energy in energies], np.float32),
        counts=counts,
        offsets=offsets,
        scratch=np.zeros(offsets.shape[1], np.float32),
    )


@cache
def _callback(function: Callable[[Array, float], float]) -> Any:
    """The energy compiled as a C function, so that one compiled walk serves every prior."""
    return callback(function, _SIGNATURE)


def _type_call(typing: Any, address: Any, pixels: Any, shape: Any) -> Any:
    """numba's intrinsic for calling such a function by its address."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(pixels)(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.FloatType(), [data.type, ir.FloatType()])
        function = builder.inttoptr(arguments[0], ir.PointerType(kind))
        return builder.call(function, [data, arguments[2]])

    return types.float32(address, pixels, types.float32), emit


_call: Any = intrinsic(_type_call)
