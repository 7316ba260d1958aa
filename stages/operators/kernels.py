"""Small operations on kernels (..., dy, dx) that are odd and square."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .arrays import Array
from .fourier import fast_length, inverse, transfer

_SMALLEST_PIECE = 0.04  # of a kernel's mass


def odd(size: float) -> int:
    """The smallest odd number that is not below `size`."""
    return int(np.ceil((size - 1) / 2 - 1e-9)) * 2 + 1


def points(leading: tuple[int, ...], size: int) -> Array:
    """Kernels of no blur: discrete delta functions."""
    kernels = np.zeros((*leading, size, size), np.float32)
    kernels[..., size // 2, size // 2] = 1
    return kernels


def is_point(kernels: Array) -> Array:
    """For each kernel, whether it only moves the picture."""
    return np.asarray(kernels.max((-2, -1)) > 0.999)


def normalised(kernels: Array) -> Array:
    """The kernels clipped at 0 and scaled to sum to 1. An empty kernel becomes a point."""
    kernels = np.maximum(kernels, 0)
    mass = kernels.sum((-2, -1), keepdims=True)
    fallback = points(kernels.shape[:-2], kernels.shape[-1])
    return np.where(mass > 0, kernels / np.where(mass > 0, mass, 1), fallback).astype(np.float32)


def centroid(kernels: Array) -> Array:
    """(..., 2): the centres of mass, as offsets from the origin."""
    offsets = np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
    moments = np.stack([kernels.sum(-1) @ offsets, kernels.sum(-2) @ offsets], axis=-1)
    return np.asarray(moments / kernels.sum((-2, -1))[..., None])


def resized(kernels: Array, size: int, centre: Array | tuple[int, int] = (0, 0)) -> Array:
    """The kernels cropped or padded to `size`, with the whole-pixel offset `centre` as origin."""
    margin = size // 2 + int(np.abs(centre).max())
    padded = np.pad(kernels, [(0, 0)] * (kernels.ndim - 2) + [(margin, margin)] * 2)
    top, left = (padded.shape[-1] // 2 + int(offset) - size // 2 for offset in centre)
    return padded[..., top : top + size, left : left + size]


def extent(kernels: Array, lost: float = 0.0) -> int:
    """The smallest odd support around the origin outside which no kernel has more than `lost`."""
    offsets = np.abs(np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2)
    ring = np.maximum.outer(offsets, offsets).ravel()
    by_ring = [np.bincount(ring, kernel) for kernel in np.abs(kernels).reshape(-1, ring.size)]
    from_ring_on = np.cumsum(np.fliplr(by_ring), axis=1).max(0)
    return 2 * max(int((from_ring_on > lost).sum()) - 1, 0) + 1


def trimmed(kernels: Array, lost: float = 0.0) -> Array:
    """The kernels cropped to their `extent`, but to no less than 3 pixels."""
    return resized(kernels, max(extent(kernels, lost), 3))


def stacked(kernels: Sequence[Array], axis: int = 0) -> Array:
    """`np.stack` for kernels of different supports, which are padded to the largest."""
    size = max(each.shape[-1] for each in kernels)
    return np.stack([resized(each, size) for each in kernels], axis)


def centred(kernels: Array) -> Array:
    """Kernels (frame, ...) moved together, by whole pixels, to centre the first frame's."""
    shift = centroid(kernels[0]).reshape(-1, 2).mean(0).round().astype(int)
    return trimmed(resized(kernels, kernels.shape[-1] + 2 * int(np.abs(shift).max()), shift))


def pruned(kernels: Array, floor: float) -> Array:
    """The kernels without values under `floor` times the peak, and without small islands."""
    if not floor:
        return normalised(kernels)
    kept = np.where(kernels >= floor * kernels.max((-2, -1), keepdims=True), kernels, 0)
    for index in np.ndindex(kept.shape[:-2]):
        labels, _ = ndimage.label(kept[index], np.ones((3, 3)))
        mass = np.bincount(labels.ravel(), kept[index].ravel())
        kept[index][mass[labels] < min(_SMALLEST_PIECE * mass.sum(), mass.max())] = 0
    return normalised(kept)


def width_of(kernels: Array) -> float:
    """The widest kernel's approximate FWHM, from its effective area 1 / Σh²."""
    return float(0.66 * np.sqrt(1 / np.square(kernels).sum((-2, -1)).min()))


def similarity(first: Array, second: Array) -> float:
    """The peak of the normalised correlation of two kernels (dy, dx), each smoothed by a pixel."""
    pair = [ndimage.gaussian_filter(np.pad(kernel, 3), 1) for kernel in (first, second)]
    shape = (fast_length(len(pair[0]) + len(pair[1])),) * 2
    one, other = (transfer(kernel / np.linalg.norm(kernel), shape) for kernel in pair)
    return float(inverse(one * other.conj(), shape).max())
