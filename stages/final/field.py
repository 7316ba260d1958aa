"""Removing blur that changes across the picture, with a solver that knows only uniform blur.

The picture is divided into cells on a fixed lattice. Each is restored with the PSFs interpolated
at its centre, and neighbours fade into each other. Uniform blur is the case of one cell.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from ..inverse.blend import toward_input
from ..learned.features import Cell
from ..model import Array, Image, Psfs, Window, label_image
from ..model.channels import split_channels, valid_of
from ..model.psfs import blurs, interpolated, nodes_of
from ..operators.fourier import power, transfer
from ..operators.kernels import extent

Solver = Callable[[Window, Array], Array]
"""Takes a window and kernels (frame, c, dy, dx), and gives the restored pixels (c, y, x)."""

_SMALLEST_CELL, _LARGEST_CELL = 32, 384
_CHANGE_PER_CELL = 0.12


def halo_for(psf: Psfs) -> int:
    """The halo beyond which a window's edge no longer shows."""
    return 8 * -(-(2 * extent(psf.values, lost=0.01) + 16) // 8)


def by_channel(window: Window, psf: Psfs) -> list[tuple[Window, Psfs]]:
    """Each channel with its own PSFs; red, green and blue stay together."""
    if len(parts := split_channels(window)) == 1:
        return [(window, psf)]
    return [(part, psf.isel(c=[c % psf.sizes["c"]])) for c, part in enumerate(parts)]


def across_channels(window: Window, psf: Psfs, solve: Solver) -> Image:
    """As `across_field`, but for each channel alone."""
    images = [across_field(*pair, solve) for pair in by_channel(window, psf)]
    return images[0] if len(images) == 1 else label_image(np.concatenate(images), window)


def across_field(window: Window, psf: Psfs, solve: Solver) -> Image:
    """Restore a window under one PSF per frame, or under a field of them.

    The `noise` that `solve` sees includes the model error, and the window's `strength` is applied.
    """
    noise = np.hypot(window["noise"].values, np.asarray(window.get("model_error", 0)))
    return blended(across_cells(window.assign(noise=("frame", noise)), psf, solve), window, psf)


def across_cells(window: Window, psf: Psfs, solve: Solver) -> Array:
    """The pixels that `solve` gives for each cell, faded into one picture."""
    if psf.sizes["patch"] == 1:
        return solve(window, psf.values[0])
    result = np.zeros(window["value"].shape[1:], np.float32)
    for rows, columns, share, kernels in cells_of(window, psf):
        result[:, rows, columns] += share * solve(window.isel(y=rows, x=columns), kernels)
    return result


def cells_of(window: Window, psf: Psfs) -> Iterator[Cell]:
    """The cells that have a share in a window, each with the margin that its kernels need."""
    if psf.sizes["patch"] == 1:
        yield slice(None), slice(None), 1, psf.values[0]
        return
    ys, xs = nodes_of(psf)
    side = _cell_side(psf.values.reshape(len(ys), len(xs), *psf.shape[1:]), ys, xs)
    for (y, down), (x, across) in product(
        _cells(window["y"].values, side), _cells(window["x"].values, side)
    ):
        kernels = interpolated(psf.values, (ys, xs), y, x)
        margin = extent(kernels, lost=0.01) + 8
        rows, columns = _span(down, margin), _span(across, margin)
        yield rows, columns, np.outer(down[rows], across[columns]), kernels


def blended(restored: Array, window: Window, psf: Psfs, share: Array | float = 1) -> Image:
    """The first frame, moved toward `restored` by `share` times the window's `strength`.

    `share` may be (c, y, x). The image gets that product as its strength, or 0 for a point PSF.
    """
    strength = share * np.asarray(window.get("strength", 1), np.float32).reshape(-1, 1, 1)
    if (back := 1 - strength).any():
        back = back[:, None] if restored.ndim == 4 else back
        restored = toward_input(restored, window["value"].values[0], back * valid_of(window)[0])
    strength = (strength * blurs(psf)[:, None, None]).mean(0)
    return label_image(restored, window, np.broadcast_to(strength, restored.shape[-2:]))


def _cell_side(grid: Array, ys: Array, xs: Array) -> int:
    """The side of the cells: the largest over which the kernels' spectra change only a little."""
    size = grid.shape[-1] + 9
    smooth = transfer(np.outer(*[np.array([0.25, 0.5, 0.25], np.float32)] * 2), (size, size))
    spectra = transfer(grid, (size, size)) * smooth
    energy = power(spectra).sum((2, 3, 4, 5)).mean()
    steepest = 1e-9
    for axis, places in enumerate((ys, xs)):
        if len(places) > 1:
            change = np.sqrt(power(np.diff(spectra, axis=axis)).sum((2, 3, 4, 5)) / energy)
            steepest = max(steepest, float((change.mean(1 - axis) / np.diff(places)).max()))
    spacing = min(np.diff(places).min() for places in (ys, xs) if len(places) > 1)
    side = max(_CHANGE_PER_CELL / steepest, min(spacing, 64))
    return int(np.clip(side, _SMALLEST_CELL, _LARGEST_CELL)) // 8 * 8


def _cells(pixels: Array, side: int) -> list[tuple[float, Array]]:
    """Along one axis: each cell's centre, and its share in every pixel. The shares sum to 1."""
    fade = min(side, 48)
    cells = []
    for number in range(pixels[0] // side - 1, pixels[-1] // side + 2):
        centre = (number + 0.5) * side - 0.5
        inside = np.clip((side / 2 - np.abs(pixels - centre)) / fade + 0.5, 0, 1)
        if inside.any():
            cells.append((centre, np.sin(inside * np.pi / 2).astype(np.float32) ** 2))
    return cells


def _span(share: Array, margin: int) -> slice:
    """The pixels in which a cell has a share, and `margin` more on each side."""
    used = np.flatnonzero(share)
    return slice(max(used[0] - margin, 0), used[-1] + 1 + margin)
