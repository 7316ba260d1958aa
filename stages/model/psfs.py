"""Reading a field of PSFs between its patches."""

import numpy as np

from ..operators.arrays import Array
from ..operators.kernels import is_point, trimmed
from ..operators.resampling import linear_shares
from .ports import Psfs


def nodes_of(psf: Psfs) -> tuple[Array, Array]:
    """The rows and the columns on which a field's patches lie."""
    return np.unique(psf["patch_y"].values), np.unique(psf["patch_x"].values)


def kernels_at(psf: Psfs, y: float, x: float) -> Array:
    """The kernels (frame, c, dy, dx) at a place: bilinear inside the grid, the nearest outside."""
    if psf.sizes["patch"] == 1:
        return np.asarray(psf.values[0])
    return interpolated(psf.values, nodes_of(psf), y, x)


def interpolated(field: Array, nodes: tuple[Array, Array], y: float, x: float) -> Array:
    """`kernels_at`, for a field's values and its `nodes_of`."""
    shares = bilinear_shares(np.array([(y, x)]), *nodes)[0]
    near = np.flatnonzero(shares)
    return trimmed(np.tensordot(shares[near], field[near], 1))


def bilinear_shares(places: Array, rows: Array, columns: Array) -> Array:
    """(place, node): what each node of a grid, row by row, adds at places (place, 2)."""
    down, across = linear_shares(places[:, 0], rows), linear_shares(places[:, 1], columns)
    return np.asarray(down[:, :, None] * across[:, None]).reshape(len(places), -1)


def blurs(psf: Psfs) -> Array:
    """(c): whether the first frame's PSFs blur at all, rather than being points."""
    kernels = psf.values[:, 0].reshape(psf.sizes["patch"], psf.sizes["c"], -1, psf.sizes["dx"])
    return np.asarray(~is_point(kernels).all(0))
