"""Fits samples of any type into the 8 or 16 bits of PNG, JPEG and BMP."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ....stages.journal import notice
from ....stages.model import Array
from .format import Pixels, bands
from .metadata import Metadata

if TYPE_CHECKING:
    from PIL import Image

_OVERSHOOT = 1.5
"""Restoring lifts highlights above white; this much does not change what white is."""


def display_bands(pixels: Pixels, metadata: Metadata, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Bands (y, x, c) of type `dtype`, with alpha that is not premultiplied."""
    if pixels.dtype == dtype and not metadata.premultiplied:
        yield from (np.moveaxis(band, 0, -1) for band in bands(pixels))
        return
    full = np.iinfo(dtype).max
    white = _white(pixels, metadata, full)
    opaque = 1 if pixels.dtype.kind == "f" else metadata.ceiling or np.iinfo(pixels.dtype).max
    for band in bands(pixels):
        light = np.nan_to_num(band / np.float64(white))
        if metadata.alpha:
            light[-1] = np.nan_to_num(band[-1] / opaque)
            if metadata.premultiplied:
                light[:-1] /= np.where(light[-1] > 0, light[-1], 1)
        yield np.moveaxis(np.rint(full * light.clip(0, 1)).astype(dtype), 0, -1)


def display_image(pixels: Pixels, metadata: Metadata) -> "Image.Image":
    """The whole picture in 8 bits, without alpha."""
    from PIL import Image

    channels, rows, columns = pixels.shape
    grey = channels - metadata.alpha == 1
    image, top = Image.new("L" if grey else "RGB", (columns, rows)), 0
    for band in display_bands(pixels, metadata, np.dtype(np.uint8)):
        image.paste(Image.fromarray(band[..., 0] if grey else band[..., :3]), (0, top))
        top += len(band)
    return image


def _white(pixels: Pixels, metadata: Metadata, full: int) -> float:
    """The sample value that becomes the format's largest."""
    if pixels.dtype.name in ("uint8", "uint16"):
        return metadata.ceiling or np.iinfo(pixels.dtype).max
    light = slice(0, pixels.shape[0] - metadata.alpha)
    peak = max(float(b.max(initial=0, where=np.isfinite(b))) for b in bands(pixels, light))
    usual = [white for white in (1, 255, 65535) if white / 256 < peak <= white * _OVERSHOOT]
    white = usual[0] if usual else peak or 1
    notice(f"The values 0 to {white:g} are written as 0 to {full}; any others are clipped.")
    return white
