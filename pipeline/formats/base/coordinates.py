"""Coordinates that an origin and a step cannot express: xarray's own, and uneven times."""

import io
import json
import zlib
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from ....stages.model import Array

_JITTER = 0.01  # the share of a step by which evenly spaced values may deviate


class Coordinate(BaseModel):
    model_config = ConfigDict(
        frozen=True, ser_json_bytes="base64", val_json_bytes="base64", defer_build=True
    )

    name: str
    axis: str
    """The letter of its axis; empty for a scalar coordinate, such as a map's projection."""
    packed: bytes
    """The values as a compressed .npy file. xarray aligns only values that are exactly equal."""
    attributes: dict[str, Any] = {}

    @classmethod
    def of(cls, name: str, axis: str, values: Array, attributes: dict[Any, Any]) -> Self:
        file = io.BytesIO()
        if values.dtype.kind in "OT":
            values = np.array([str(value) for value in values.flat]).reshape(values.shape)
        np.save(file, values, allow_pickle=False)
        plain = json.loads(json.dumps(attributes, default=_jsonable, skipkeys=True))
        return cls(name=name, axis=axis, packed=zlib.compress(file.getvalue()), attributes=plain)

    @property
    def values(self) -> Array:
        return np.asarray(np.load(io.BytesIO(zlib.decompress(self.packed))))

    @property
    def is_regular(self) -> bool:
        """Whether the values rise in even steps."""
        return is_rising_evenly(as_numbers(self.values))

    def cut(self, part: slice) -> Self:
        return self.of(self.name, self.axis, self.values[part], self.attributes)


def as_numbers(values: Array) -> Array:
    """The values as floats. Dates become seconds since the first; text gives an empty array."""
    if values.dtype.kind in "mM" and values.size:
        start = values.flat[0] if values.dtype.kind == "M" else 0
        return np.asarray((values - start) / np.timedelta64(1, "s"))
    return values.astype(float) if values.dtype.kind in "iuf" else np.empty(0)


def is_rising_evenly(numbers: Array) -> bool:
    if numbers.ndim != 1 or numbers.size < 2:
        return numbers.shape == (1,)
    even, step = np.linspace(numbers[0], numbers[-1], len(numbers), retstep=True)
    return bool(np.abs(numbers - even).max() < _JITTER * step)


def _jsonable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
