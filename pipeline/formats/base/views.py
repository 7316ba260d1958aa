"""A result's pixels as one format wants them, converted window by window."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....stages.model import Array
from .format import Pixels


@dataclass(frozen=True)
class UpsideDown:
    pixels: Pixels

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype

    def __getitem__(self, key: Any) -> Array:
        channels, rows, *columns = key
        top, bottom, _ = rows.indices(height := self.shape[1])
        return np.asarray(self.pixels[channels, height - bottom : height - top, *columns])[:, ::-1]


@dataclass(frozen=True)
class WithSrgbCurve:
    """Linear light whose white is 65535, encoded in 16 bits as IEC 61966-2-1 says."""

    pixels: Pixels

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint16)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    def __getitem__(self, key: Any) -> Array:
        light = np.clip(self.pixels[key] / np.float32(65535), 0, 1)
        coded = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
        return np.asarray(np.rint(65535 * coded), self.dtype)
