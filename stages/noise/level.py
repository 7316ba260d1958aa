"""The level of the finest noise, from the DCT coefficients of the flattest 8 × 8 blocks."""

import math

import numpy as np
from scipy import fft

from ..model import Array

_SIDE = 8
_ORDER = np.add.outer(np.arange(_SIDE), np.arange(_SIDE))
_COARSE, _FINE = (_ORDER > 0) & (_ORDER < 7), _ORDER >= 9
_MIDDLE, _FINEST = (_ORDER == 7) | (_ORDER == 8), _ORDER >= 11
_TEXTURE_FALL = 0.45  # a sharp texture's power at the finest orders, over that at the middle
_QUIET_SHARE = 0.1
_MIN_BLOCKS = 48
_MIN_RUNS = 100
_MEDIAN_SIZE = 0.6745  # of a standard normal variable


def measure_noise(pixels: Array, valid: Array) -> float:
    """The standard deviation of white noise in pictures (..., y, x), however gapped they are."""
    return (_between_gaps if _has_scattered_gaps(valid) else _in_flat_blocks)(pixels, valid)


def _in_flat_blocks(pixels: Array, valid: Array) -> float:
    """The standard deviation of white noise in pictures (..., y, x), from their `valid` pixels.

    The blocks with least coarse structure are picked, and their fine DCT coefficients measured.
    For white noise the two are independent, so the pick does not bias the measure.
    """
    return float(np.sqrt(np.median(_quiet_spectrum(pixels, valid)[_FINE])))


def noise_if_sharp(pixels: Array, valid: Array) -> float:
    """The standard deviation of white noise in a sharp picture, whose texture may be as fine.

    A texture's spectrum still falls at the finest orders, and that of noise does not.
    """
    spectrum = _quiet_spectrum(pixels, valid)
    middle, finest = spectrum[_MIDDLE].mean(), spectrum[_FINEST].mean()
    return float(np.sqrt(max(finest - _TEXTURE_FALL * middle, 0) / (1 - _TEXTURE_FALL)))


def _quiet_spectrum(pixels: Array, valid: Array) -> Array:
    """(8, 8): the mean squared DCT coefficients of the blocks with least coarse structure."""
    blocks = _blocks(pixels)[_blocks(np.broadcast_to(valid, pixels.shape)).all((1, 2))]
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # padding and painted areas hold no noise
    if not len(blocks):
        return np.zeros((_SIDE, _SIDE))
    energy = fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2
    count = max(int(_QUIET_SHARE * len(blocks)), _MIN_BLOCKS)
    return np.asarray(energy[np.argsort(energy[:, _COARSE].sum(1))[:count]].mean(0))


def _has_scattered_gaps(known: Array) -> bool:
    """Whether gaps are so scattered that too few whole blocks are left."""
    blocks = _blocks(known)
    needed = min(_MIN_BLOCKS, _QUIET_SHARE * blocks.any((1, 2)).sum())
    return bool(blocks.all((1, 2)).sum() < needed)


def _between_gaps(pixels: Array, valid: Array) -> float:
    """The noise's standard deviation, from differences along the longest runs of `valid` pixels.

    Some of the scene is taken for noise, which errs on the safe side.
    """
    gapped = np.where(valid, pixels, np.nan)
    for order in (4, 3, 2, 1):
        steps = np.concatenate([np.diff(gapped, order, axis).ravel() for axis in (-2, -1)])
        steps = np.abs(steps[np.isfinite(steps)])
        if len(steps) >= _MIN_RUNS:
            break
    spread = _MEDIAN_SIZE * math.sqrt(math.comb(2 * order, order))
    return float(np.median(steps) / spread) if len(steps) else 0.0


def _blocks(pixels: Array) -> Array:
    # Blocks straddle JPEG's grid, inside which the fine coefficients are simply zero.
    pixels = pixels[..., _SIDE // 2 :, _SIDE // 2 :]
    rows, columns = (length // _SIDE for length in pixels.shape[-2:])
    count = int(np.prod(pixels.shape[:-2]))
    cut = pixels[..., : rows * _SIDE, : columns * _SIDE].reshape(count, rows, _SIDE, columns, _SIDE)
    return cut.swapaxes(2, 3).reshape(-1, _SIDE, _SIDE)
