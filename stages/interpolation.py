"""Reading a field of PSFs between its patches."""

import numpy as np

from .blind.kernels import extent, resized
from .ports import Array, Psfs


def nodes_of(psf: Psfs) -> tuple[Array, Array]:
    """The rows and the columns on which a field's patches lie."""
    return np.unique(psf["patch_y"].values), np.unique(psf["patch_x"].values)


def kernels_at(psf: Psfs, y: float, x: float) -> Array:
    """The kernels (frame, c, dy, dx) at a place: bilinear inside the grid, the nearest outside."""
    if psf.sizes["patch"] == 1:
        return np.asarray(psf.values[0])
    ys, xs = nodes_of(psf)
    shares = np.outer(_shares(y, ys), _shares(x, xs)).ravel()
    near = np.flatnonzero(shares)
    kernels = np.tensordot(shares[near], psf.values[near], 1)
    return resized(kernels, max(extent(kernels), 3))


def _shares(place: float, nodes: Array) -> Array:
    position = np.interp(place, nodes, np.arange(len(nodes)))
    return np.asarray(np.maximum(1 - np.abs(np.arange(len(nodes)) - position), 0), np.float32)
