"""A result's pixels on their way into a file: read in bands, halved, or converted for display."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ....stages.journal import notice
from ....stages.model import Array, Source
from ....stages.model.source import Block
from .metadata import Metadata

if TYPE_CHECKING:
    from PIL import Image

_BAND_BYTES = 32 * 2**20
_SPLITS = 16
_OVERSHOOT = 1.5
"""Restoring lifts highlights above white. A peak this far above 1, 255 or 65535 is clipped."""


def bands(pixels: Source) -> Iterator[Array]:
    """One plane from top to bottom, in bands (c, y, x) of bounded size."""
    channels, rows, columns = pixels.shape
    row_bytes = channels * columns * pixels.dtype.itemsize
    step = 1 << max(0, (_BAND_BYTES // row_bytes).bit_length() - 1)
    for top in range(0, rows, step):
        # A store is best read in tall bands, while converting a band copies it several times.
        band = pixels.read(slice(top, top + step))
        yield from np.array_split(band, min(_SPLITS, band.shape[1]), axis=1)


def display_bands(pixels: Source, metadata: Metadata, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Bands (y, x, c) of type `dtype`, with alpha that is not premultiplied."""
    if pixels.dtype == dtype and not metadata.premultiplied:
        yield from (np.moveaxis(band, 0, -1) for band in bands(pixels))
        return
    full = np.iinfo(dtype).max
    white = _white_level(pixels, metadata, full)
    opaque = 1 if pixels.dtype.kind == "f" else metadata.ceiling or np.iinfo(pixels.dtype).max
    for band in bands(pixels):
        light = np.nan_to_num(band / np.float64(white))
        if metadata.alpha:
            light[-1] = np.nan_to_num(band[-1] / opaque)
            if metadata.premultiplied:
                light[:-1] /= np.where(light[-1] > 0, light[-1], 1)
        yield np.moveaxis(np.rint(full * light.clip(0, 1)).astype(dtype), 0, -1)


def display_image(pixels: Source, metadata: Metadata) -> "Image.Image":
    """The whole picture in 8 bits, without alpha."""
    from PIL import Image

    channels, rows, columns = pixels.shape
    grey = channels - metadata.alpha == 1
    image, top = Image.new("L" if grey else "RGB", (columns, rows)), 0
    for band in display_bands(pixels, metadata, np.dtype(np.uint8)):
        image.paste(Image.fromarray(band[..., 0] if grey else band[..., :3]), (0, top))
        top += len(band)
    return image


def _white_level(pixels: Source, metadata: Metadata, full: int) -> float:
    """The sample value that becomes the format's largest."""
    if pixels.dtype.name in ("uint8", "uint16"):
        return metadata.ceiling or np.iinfo(pixels.dtype).max
    light = pixels.isel(c=slice(pixels.shape[0] - metadata.alpha))
    peak = max(float(b.max(initial=0, where=np.isfinite(b))) for b in bands(light))
    usual = [white for white in (1, 255, 65535) if white / 256 < peak <= white * _OVERSHOOT]
    white = usual[0] if usual else peak or 1
    notice(f"The values 0 to {white:g} are written as 0 to {full}; any others are clipped.")
    return white


def halved(block: Array) -> Array:
    """The means of 2 × 2 pixels of a block (..., y, x); an odd last row or column is repeated."""
    margins = [(0, 0)] * (block.ndim - 2) + [(0, side % 2) for side in block.shape[-2:]]
    with np.errstate(invalid="ignore"):
        quarters = np.pad(block, margins, "edge") * np.result_type(block.dtype, np.float32).type(
            0.25
        )
        pairs = quarters[..., ::2, :] + quarters[..., 1::2, :]
        mean = pairs[..., ::2] + pairs[..., 1::2]
        return np.asarray(mean if block.dtype.kind == "f" else np.rint(mean), block.dtype)


def upside_down(pixels: Source) -> Source:
    def read(block: Block) -> Array:
        rows = slice(pixels.shape[1] - block[3].stop, pixels.shape[1] - block[3].start)
        return pixels.load((*block[:3], rows, block[4]))[..., ::-1, :]

    return pixels.derived(read)


def with_srgb_curve(pixels: Source) -> Source:
    """Linear light whose white is 65535, encoded in 16 bits as IEC 61966-2-1 says."""

    def read(block: Block) -> Array:
        light = np.clip(pixels.load(block) / np.float32(65535), 0, 1)
        coded = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
        return np.asarray(np.rint(65535 * coded), np.uint16)

    return pixels.derived(read, np.uint16)
