"""Measuring noise apart from the scene."""

import numpy as np
from scipy import fft

from ..ports import Array

_SIDE = 8
_ORDER = np.add.outer(np.arange(_SIDE), np.arange(_SIDE))
_COARSE, _FINE = (_ORDER > 0) & (_ORDER < 7), _ORDER >= 9
_QUIET_SHARE = 0.1
_LEAST_BLOCKS = 48


def noise_level(pixels: Array, valid: Array) -> float:
    """The standard deviation of white noise in pictures (..., y, x), from their `valid` pixels.

    The blocks with least coarse structure are picked, and their fine DCT coefficients measured.
    For white noise the two are independent, so the pick does not bias the measure.
    """
    blocks = _blocks(pixels)[_blocks(np.broadcast_to(valid, pixels.shape)).all((1, 2))]
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # padding and painted areas hold no noise
    if not len(blocks):
        return 0.0
    energy = fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2
    count = max(int(_QUIET_SHARE * len(blocks)), _LEAST_BLOCKS)
    quiet = energy[np.argsort(energy[:, _COARSE].sum(1))[:count]]
    return float(np.sqrt(np.median(quiet[:, _FINE].mean(0))))


def _blocks(pixels: Array) -> Array:
    # Blocks straddle JPEG's grid, inside which the fine coefficients are simply zero.
    pixels = pixels[..., _SIDE // 2 :, _SIDE // 2 :]
    rows, columns = (length // _SIDE for length in pixels.shape[-2:])
    count = int(np.prod(pixels.shape[:-2]))
    cut = pixels[..., : rows * _SIDE, : columns * _SIDE].reshape(count, rows, _SIDE, columns, _SIDE)
    return cut.swapaxes(2, 3).reshape(-1, _SIDE, _SIDE)
