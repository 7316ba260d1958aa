"""Frames, kernels and sharp pictures at other scales."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, Shape
from .canvas import Canvas, lay_out
from .kernels import normalised, odd


def downscaled(value: Array, known: Array, scale: float, padding: int) -> Canvas:
    """Frames (frame, c, y, x) at `scale`, on a canvas."""
    if scale == 1:
        return lay_out(value, known, padding)
    down, across = (_resampler(n, max(int(n * scale), 1), scale) for n in value.shape[-2:])
    seen = np.ones((len(known), len(down), len(across)), bool)
    if not known.all():
        seen = np.abs(down) @ (~known).astype(np.float32) @ np.abs(across).T < 0.25
    return lay_out(down @ value @ across.T, seen, padding)


def enlarged_latent(latent: Array, old: Canvas, new: Canvas, ratio: float) -> Array:
    """A sharp picture carried from one level's canvas to the next."""
    down, across = (_resampler(*sides, ratio) for sides in zip(old.size, new.size, strict=True))
    pixels, padding = down @ old.crop(latent) @ across.T, np.subtract(new.shape, new.size)
    return np.asarray(lay_out(pixels[None], np.ones((1, *new.size), bool), padding).observed[0])


def rescaled_kernels(
    kernels: Array, ratio: float, size: int, centre: Array | tuple[int, int] = (0, 0)
) -> Array:
    """Kernels magnified by `ratio` on a support of `size`, with `centre` as the new origin."""
    new, old = np.arange(size) - size // 2, np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
    down, across = (
        _cubic(np.abs(np.subtract.outer(new / ratio + at, old)) * min(ratio, 1)) for at in centre
    )
    return normalised(down @ kernels @ across.T)


def downscaled_kernels(kernels: Array, scale: float) -> Array:
    """Kernels for frames that were reduced by `scale`, on a support that holds them."""
    if scale == 1:
        return kernels
    return rescaled_kernels(kernels, scale, odd(kernels.shape[-1] * scale + 2))


def _resampler(old: int, new: int, ratio: float) -> Array:
    """The matrix (new, old) of cubic resampling, which smooths when it shrinks."""
    places = (np.arange(new) + 0.5) / ratio - 0.5
    distances = np.subtract.outer(places.clip(0, old - 1), np.arange(old)) * min(ratio, 1)
    near = np.abs(distances) < 2
    matrix = np.zeros((new, old), np.float32)
    matrix[near] = _cubic(np.abs(distances[near]))
    return np.asarray(matrix / matrix.sum(1, keepdims=True), np.float32)


def _cubic(distance: Array) -> Array:
    """Keys' cubic convolution kernel, with a = −0.5."""
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    return np.where(distance < 1, near, np.where(distance < 2, far, 0))


def binned(pixels: ArrayLike, factor: int) -> Array:
    """Means of `factor` × `factor` pixels, over the last two axes; a remainder is dropped."""
    pixels = np.asarray(pixels)
    rows, columns = (length // factor for length in pixels.shape[-2:])
    lines = np.zeros((*pixels.shape[:-2], rows, columns * factor), np.float32)
    for start in range(factor):
        lines += pixels[..., start : rows * factor : factor, : columns * factor]
    means = np.zeros((*pixels.shape[:-2], rows, columns), np.float32)
    for start in range(factor):
        means += lines[..., start::factor]
    return means / factor**2


def cell_means(pixels: Array, weights: Array, side: int, origin: Sequence[int]) -> Array:
    """Weighted means over squares on a lattice that starts `origin` pixels before the corner.

    A square that has under a quarter of its pixels is NaN.
    """
    before = np.mod(origin, side)
    ends = [(b, -(b + n) % side) for b, n in zip(before, pixels.shape[-2:], strict=True)]
    padding = [(0, 0)] * (pixels.ndim - 2) + ends
    total, share = (binned(np.pad(a, padding), side) for a in (pixels * weights, weights))
    return np.asarray(np.where(share >= 0.25, total, np.nan) / np.maximum(share, 0.25))


def from_cells(cells: Array, side: int, origin: Sequence[int], shape: Shape) -> Array:
    """Values at the centres of those squares, interpolated to every pixel."""
    down, across = (
        linear_shares((np.arange(n) + start % side + 0.5) / side - 0.5, np.arange(count))
        for n, start, count in zip(shape[-2:], origin, cells.shape[-2:], strict=True)
    )
    return np.asarray(down @ cells.astype(np.float32) @ across.T)


def linear_shares(places: Array, nodes: Array) -> Array:
    """(place, node): the weights of linear interpolation, which is constant beyond the nodes."""
    numbers = np.arange(len(nodes))
    distances = np.abs(np.interp(places, nodes, numbers)[:, None] - numbers)
    return np.asarray(np.maximum(1 - distances, 0), np.float32)
