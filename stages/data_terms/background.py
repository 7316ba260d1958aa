"""The background under a picture of counts: the level below which the scene does not fall."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..model import Array
from ..operators.resampling import cell_means, from_cells

_CELL, _AROUND = 8, 3  # pixels, and cells on each side
_CELL_BIAS, _DIP_BIAS = 2.2, 3.7  # how far the least of so many normal values lies below their mean
_DEEPENING = 3  # a dark detail may be this much deeper once it is sharp


def cell_side(width: float) -> int:
    """For a PSF that is `width` pixels wide at half its height."""
    return _CELL * max(1, round(width / _CELL))


def background_reach(width: float) -> int:
    return (2 * _AROUND + 2) * cell_side(width)


def local_background(
    pixels: Array,
    known: Array,
    variance: tuple[float, float],
    no_light: float,
    width: float,
    origin: Sequence[int],
) -> Array:
    """The smooth lower envelope (y, x) of pixels whose variance has this intercept and slope.

    Non-negativity helps only if it bites at the true background, which is rarely flat. Cells lie
    on the picture's own lattice, so that tiles agree.
    """
    side, size = cell_side(width), 2 * _AROUND + 1
    weights = known.astype(np.float32)
    coarse = np.nan_to_num(cell_means(pixels, weights, side, origin), nan=np.inf)
    fine = np.nan_to_num(
        cell_means(_despeckled(pixels), weights, side // 4, [at % side for at in origin]),
        nan=np.inf,
    )
    lead = np.mod(origin, side) // (side // 4)
    ends = [(a, 4 * n - a - m) for a, n, m in zip(lead, coarse.shape, fine.shape, strict=True)]
    dips = np.pad(fine, ends, constant_values=np.inf).reshape(len(coarse), 4, -1, 4).min((1, 3))
    floor, dip = (ndimage.minimum_filter(cells, size, mode="nearest") for cells in (coarse, dips))
    seen = np.isfinite(floor) & np.isfinite(dip)
    floor, dip = np.where(seen, floor, 0), np.where(seen, dip, 0)
    noise = np.sqrt(np.maximum(variance[0] + variance[1] * floor, 0)) / side
    floor += _CELL_BIAS * noise
    dip = np.minimum(dip + 4 * (_DIP_BIAS + 1) * noise, floor)
    floor = np.maximum(floor - _DEEPENING * (floor - dip), np.minimum(dip, no_light))
    total, share = (
        ndimage.uniform_filter(a, size, mode="nearest") for a in (floor * seen, seen * 1.0)
    )
    return from_cells(total / np.maximum(share, 1e-6), side, origin, pixels.shape)


def _despeckled(pixels: Array) -> Array:
    """The median of three along each axis: read noise has long tails, and a blurred dip is wide."""
    for _ in range(2):
        padded = np.pad(pixels.T, [(1, 1), (0, 0)], "reflect")
        before, here, after = padded[:-2], padded[1:-1], padded[2:]
        pixels = np.clip(here, np.minimum(before, after), np.maximum(before, after))
    return pixels
