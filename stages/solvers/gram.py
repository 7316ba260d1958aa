"""The exact matrix AᵀWA of convolutions with pictures, without ever building A."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import InputError
from ..operators.arrays import Array
from ..operators.fourier import forward, near_origin

MAX_UNKNOWNS = 8000
"""The side of the largest dense system: 256 MB in float32."""
_EDGE_PIXELS_AT_ONCE = 2048


def check_dense_size(kernels: int, size: int) -> None:
    """Refuse a dense system over this many kernels if it would not fit in memory."""
    unknowns = kernels * size**2
    if unknowns <= MAX_UNKNOWNS:
        return
    largest = (int((MAX_UNKNOWNS / kernels) ** 0.5) - 1) | 1
    what, fewer = (f"{kernels} PSFs", "fewer frames, ") if kernels > 1 else ("a PSF", "")
    raise InputError(
        f"estimating {what} of {size} × {size} pixels needs a dense system of {unknowns} "
        f"unknowns, and the limit is {MAX_UNKNOWNS}. "
        f"Use {fewer}a --psf-size of at most {largest}, or the default graph."
    )


def gram(pictures: Array, weights: Array, size: int) -> Array:
    """The matrix of h ↦ Σₜ Σₓ weights(x) · (Σᵢ pictures[t, i] ∗ hᵢ)(x)², on a periodic canvas.

    `pictures` is (term, kernel, y, x); rows and columns of the result run over (kernel, dy, dx).
    Moving both offsets of an entry down a row changes it only by the pixels at which `weights`
    changes from row to row. So FFTs give the entries of the first `dy`, and the rest follow.
    """
    count = pictures.shape[1]
    matrix = np.empty((count, size, size) * 2, pictures.dtype)
    first = _first_rows(pictures, weights, size)
    matrix[:, 0] = first
    matrix[:, :, :, :, 0] = first.transpose(2, 3, 4, 0, 1)
    change = _change_by_row(pictures, weights, size)
    for dy in range(size - 1):
        np.add(matrix[:, dy, :, :, :-1], change[:, dy], out=matrix[:, dy + 1, :, :, 1:])
    return matrix.reshape(count * size**2, -1)


def _first_rows(pictures: Array, weights: Array, size: int) -> Array:
    """The entries (kernel, dx, kernel, dy, dx) whose row has the lowest `dy`."""
    radius = size // 2
    mirrored = forward(pictures).conj()
    rows = []
    for dx in range(-radius, radius + 1):
        moved = forward(np.roll(pictures, (-radius, dx), (-2, -1)) * weights)
        products = (moved[:, :, None] * mirrored[:, None]).sum(0)
        rows.append(near_origin(products, weights.shape, size))
    return np.stack(rows, axis=1)


def _change_by_row(pictures: Array, weights: Array, size: int) -> Array:
    """What each entry gains when both its `dy` grow by one."""
    count, radius = pictures.shape[1], size // 2
    steps = np.roll(weights, -1, 0) - weights
    padded = np.pad(pictures, [(0, 0)] * 2 + [(radius, radius)] * 2, "wrap")
    windows = sliding_window_view(padded, (size, size), (-2, -1))[..., :0:-1, ::-1]
    by_pixel = np.moveaxis(windows, 1, 3)
    side = count * (size - 1) * size
    change = np.zeros((side, side), pictures.dtype)
    for sign, accumulate in ((1, np.add), (-1, np.subtract)):
        edge = np.argwhere(sign * steps > 0)
        for start in range(0, len(edge), _EDGE_PIXELS_AT_ONCE):
            y, x = edge[start : start + _EDGE_PIXELS_AT_ONCE].T
            rows = by_pixel[:, y, x] * np.sqrt(sign * steps[y, x])[:, None, None, None]
            rows = rows.reshape(len(pictures) * len(y), side)
            # A product with its own transpose takes BLAS half the work.
            accumulate(change, rows.T @ rows, out=change)
    return change.reshape((count, size - 1, size) * 2)
