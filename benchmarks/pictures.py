"""Pictures as arrays of values from 0 to 1, (y, x) or (y, x, c)."""

from importlib.resources import files
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

SAMPLES = Path(str(files("skimage") / "data"))
"""Only the samples that are installed with scikit-image lie here, so nothing is downloaded."""


def read_photo(path: Path, colour: bool = False) -> np.ndarray:
    with Image.open(path) as photo:
        if photo.mode.startswith("I;16"):
            grey = np.asarray(photo) / 65535
            return np.dstack([grey] * 3) if colour else grey
        return np.asarray(photo.convert("RGB" if colour else "L")) / 255


def read_tiff(path: Path) -> np.ndarray:
    counts = tifffile.imread(path)
    return counts / np.float32(np.iinfo(counts.dtype).max)


def as_counts(picture: np.ndarray) -> np.ndarray:
    """16 bits for grey and 8 for colour, as scanners and cameras give them."""
    kind = np.uint16 if picture.ndim == 2 else np.uint8
    return np.rint(np.clip(picture, 0, 1) * np.iinfo(kind).max).astype(kind)


def with_headroom(picture: np.ndarray) -> np.ndarray:
    """Keep black and white far enough inside the range that noise is not clipped."""
    return 0.05 + 0.9 * picture


def middle(picture: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(0, (length - side) // 2) for length in picture.shape[:2])
    return picture[top : top + side, left : left + side]


def srgb_to_light(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def light_to_srgb(light: np.ndarray) -> np.ndarray:
    light = np.clip(light, 0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
