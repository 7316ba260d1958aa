"""Volumes and kernels (..., z, y, x) on coarser and finer grids."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Array, Shape
from .resampling import linear_shares


def along_axes(voxels: Array, matrices: Sequence[Array]) -> Array:
    """Apply a matrix (new, old) to each of the last three axes."""
    deep, down, across = (np.asarray(matrix, np.float32) for matrix in matrices)
    planes = down @ (voxels @ across.T)
    lines = deep @ planes.reshape(*planes.shape[:-2], -1)
    return np.asarray(lines.reshape(*lines.shape[:-1], *planes.shape[-2:]))


def bin_sums(voxels: Array, factors: Sequence[int], leads: Sequence[int]) -> Array:
    """Sums over boxes, on a lattice that starts `leads` voxels before the corner."""
    voxels = voxels.astype(np.float32, copy=False)
    for axis, factor, lead in zip((-3, -2, -1), factors, leads, strict=True):
        lines = np.moveaxis(voxels, axis, 0)
        sums = np.zeros_like(lines, shape=(-(-(len(lines) + lead) // factor), *lines.shape[1:]))
        for start in range(factor):
            part = lines[start::factor]
            sums[(start + lead) // factor :][: len(part)] += part
        voxels = np.moveaxis(sums, 0, axis)
    return voxels


def from_bins(bins: Array, factors: Sequence[int], leads: Sequence[int], shape: Shape) -> Array:
    """Values at the centres of those boxes, interpolated to every voxel."""
    axes = zip(shape, leads, factors, bins.shape[-3:], strict=True)
    return along_axes(
        bins,
        [
            linear_shares((np.arange(length) + lead + 0.5) / factor - 0.5, np.arange(count))
            for length, lead, factor, count in axes
        ],
    )


def binning(count: int, step: float) -> Array:
    """How much of each of a kernel's samples (column) lies in each of `step` times its size (row).

    The origins coincide.
    """
    radius = int(np.ceil((count // 2 + 0.5) / step - 0.5 - 1e-6))
    new = step * np.arange(-radius, radius + 1)[:, None]
    old = np.arange(count) - count // 2
    overlap = np.minimum(new + step / 2, old + 0.5) - np.maximum(new - step / 2, old - 0.5)
    return np.asarray(overlap.clip(0))


def regridding(count: int, step: float) -> Array:
    """As `binning`, but by a spline where the new samples are the smaller."""
    from scipy.interpolate import CubicSpline

    if step >= 1:
        return binning(count, step)
    radius = int(count // 2 / step + 1e-6)
    spline = CubicSpline(np.arange(-1, count + 1), np.eye(count + 2, count, -1), bc_type="natural")
    return np.asarray(spline(count // 2 + step * np.arange(-radius, radius + 1)))


def binned_kernels(kernels: Array, factors: Sequence[int]) -> Array:
    return along_axes(kernels, list(map(binning, kernels.shape[-3:], factors)))


def within(kernels: Array, radii: Sequence[int]) -> Array:
    """Kernels of odd sides, without what lies farther than `radii` from the origin."""
    sides = zip(kernels.shape[-3:], radii, strict=True)
    deep, down, across = (slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in sides)
    return kernels[..., deep, down, across]


def padded_alike(kernels: Sequence[Array]) -> list[Array]:
    """Kernels (..., dz, dy, dx), padded about their origins to one odd shape."""
    radii = np.max([kernel.shape[-3:] for kernel in kernels], 0) // 2

    def padded(kernel: Array) -> Array:
        sides = zip(radii, kernel.shape[-3:], strict=True)
        margins = [(r - n // 2, r - (n - 1) // 2) for r, n in sides]
        return np.pad(kernel, [(0, 0)] * (kernel.ndim - 3) + margins)

    return list(map(padded, kernels))


def middle_planes(planes: int, most: int) -> slice:
    first = max(planes - most, 0) // 2
    return slice(first, min(first + most, planes))


def line_through_peak(kernel: Array, axis: int) -> Array:
    place: list[Any] = list(np.unravel_index(kernel.argmax(), kernel.shape))
    place[axis] = slice(None)
    return np.asarray(kernel[tuple(place)])


def half_widths(kernel: Array) -> Array:
    """The widths at half the height along z, y and x, of the lines through the brightest voxel."""
    from scipy.interpolate import CubicSpline

    widths = []
    for axis in range(kernel.ndim):
        line = np.pad(line_through_peak(kernel, axis), 1)
        places = np.arange(0, len(line) - 1, 0.02)
        profile = CubicSpline(np.arange(len(line)), line)(places)
        top = int(profile.argmax())
        below = profile < profile[top] / 2
        widths.append(0.02 * (below[top:].argmax() + below[top::-1].argmax() - 1))
    return np.array(widths)
