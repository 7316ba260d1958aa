"""Turns samples into pictures that a page can embed."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from ...stages.model import Array
from ..formats.base.metadata import Metadata

_TINTS = np.array([(0, 1, 0), (1, 0, 1), (0, 0.5, 1), (1, 0.7, 0), (1, 0, 0), (0, 1, 1)])
MAX_CHANNELS = len(_TINTS)
_STRENGTH_TINT = 0, 230, 120, 150  # red, green, blue, and the opacity at full strength
_MOSTLY_DARK = 0.1


@dataclass(frozen=True)
class Display:
    """How samples are shown. Before and after share one, so that they compare fairly."""

    black: Array
    white: Array
    exponent: float
    mixing: Array
    """Each channel's share (c, 3) of red, green and blue."""
    icc: bytes | None
    remark: str

    def render(self, samples: Array) -> Image.Image:
        light = np.nan_to_num((samples - self.black) / (self.white - self.black)).clip(0, 1)
        mixed = np.tensordot(light**self.exponent, self.mixing, axes=(0, 0))
        levels = np.rint(255 * mixed.clip(0, 1)).astype(np.uint8)
        return Image.fromarray(levels[..., 0] if len(samples) == 1 else levels)


def plane_ratio(metadata: Metadata) -> float:
    """The height over the width at which a voxel is drawn."""
    return float(np.clip(metadata.plane_ratio or 1, 0.1, 20))


def display_for(overview: Array, dtype: np.dtype[np.generic], metadata: Metadata) -> Display:
    """Choose a display range: the full scale for photographs, and percentiles for measurements."""
    count = len(overview)
    mixing = np.eye(3) if metadata.colour else _TINTS[:count] if count > 1 else np.ones((1, 3))
    remarks = [f"Plane {metadata.planes // 2 + 1} is shown."] * (metadata.planes > 1)
    remarks += [f"Time point {metadata.times // 2 + 1} is shown."] * (metadata.times > 1)
    if count > 1 and not metadata.colour:
        remarks.append(f"{count} channels are overlaid in false colours.")
    groups = [overview] if metadata.colour else overview
    levels = np.array([_levels(group) for group in groups])[..., None, None]
    black, median, white = levels.swapaxes(0, 1)
    full = metadata.ceiling or (np.iinfo(dtype.name).max if dtype.kind == "u" else None)
    if full and (metadata.colour or count == 1) and white.max() > full / 4:
        return Display(np.zeros(1), np.full(1, full), 1, mixing, metadata.icc, " ".join(remarks))
    dark = bool(((median - black) / (white - black)).max() < _MOSTLY_DARK)
    remarks.append(
        f"The values {black.min():.4g} to {white.max():.4g} are shown from black to white"
        f"{', on a square-root scale' * dark}."
    )
    return Display(black, white, 0.5 if dark else 1, mixing, metadata.icc, " ".join(remarks))


def _levels(samples: Array) -> tuple[float, float, float]:
    finite = samples[np.isfinite(samples)]
    if not finite.size:
        return 0, 0, 1
    black, median, white = np.percentile(finite, [1, 50, 99.95])
    if white <= black:
        white = max(finite.max(), black + (abs(black) or 1))
    return black, median, white


def data_url(image: Image.Image, lossless: bool = True, icc: bytes | None = None) -> str:
    stream = io.BytesIO()
    if lossless:
        image.save(stream, "PNG", icc_profile=icc, compress_level=3)
    else:
        image.save(stream, "JPEG", icc_profile=icc, quality=90, subsampling=0)
    kind = "png" if lossless else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def strength_overlay(strength: Array) -> tuple[str, float]:
    """A tint whose opacity is the strength (y, x), as a data URL, and the mean strength."""
    tint = np.empty((*strength.shape, 4), np.uint8)
    tint[..., :3], tint[..., 3] = _STRENGTH_TINT[:3], np.rint(_STRENGTH_TINT[3] * strength)
    return data_url(Image.fromarray(tint)), float(strength.mean())
