"""Labels along an axis that say more than a step and an origin can, as xarray's coordinates do."""

import io
import json
import zlib
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from ....stages.model import Array

_JITTER = 0.01  # of a step


class Coordinate(BaseModel):
    model_config = ConfigDict(
        frozen=True, ser_json_bytes="base64", val_json_bytes="base64", defer_build=True
    )

    name: str
    axis: str
    """The letter of its axis, or none if it has one value, as a map's projection has."""
    packed: bytes
    """The values bit for bit, since xarray aligns only equal ones."""
    attributes: dict[str, Any] = {}

    @classmethod
    def of(cls, name: str, axis: str, values: Array, attributes: dict[Any, Any]) -> Self:
        file = io.BytesIO()
        if values.dtype.kind in "OT":
            values = np.array([str(value) for value in values.flat]).reshape(values.shape)
        np.save(file, values, allow_pickle=False)
        notes = json.loads(json.dumps(attributes, default=_plain, skipkeys=True))
        return cls(name=name, axis=axis, packed=zlib.compress(file.getvalue()), attributes=notes)

    @property
    def values(self) -> Array:
        return np.asarray(np.load(io.BytesIO(zlib.decompress(self.packed))))

    @property
    def is_regular(self) -> bool:
        """Whether an origin and a positive step say the same."""
        return is_rising_evenly(as_numbers(self.values))

    def cut(self, part: slice) -> Self:
        return self.of(self.name, self.axis, self.values[part], self.attributes)


def as_numbers(values: Array) -> Array:
    """Dates become seconds since the first. Text gives no numbers."""
    if values.dtype.kind in "mM" and values.size:
        start = values.flat[0] if values.dtype.kind == "M" else 0
        return np.asarray((values - start) / np.timedelta64(1, "s"))
    return values.astype(float) if values.dtype.kind in "iuf" else np.empty(0)


def is_rising_evenly(numbers: Array) -> bool:
    if numbers.ndim != 1 or numbers.size < 2:
        return numbers.shape == (1,)
    even, step = np.linspace(numbers[0], numbers[-1], len(numbers), retstep=True)
    return bool(np.abs(numbers - even).max() < _JITTER * step)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
