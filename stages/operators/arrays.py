"""The types of plain arrays, and folding a stack's planes into its channels."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]


def unfolded(pixels: Array, channels: int) -> Array:
    """(..., c, z, y, x) from planes that are folded into the channels, plane by plane."""
    return pixels.reshape(*pixels.shape[:-3], -1, channels, *pixels.shape[-2:]).swapaxes(-4, -3)


def folded(voxels: Array) -> Array:
    """(c, y, x) from any axes that end in y and x. Those before `c`, then `z`, run slowest."""
    by_plane = voxels.swapaxes(-4, -3) if voxels.ndim > 3 else voxels
    return by_plane.reshape(-1, *voxels.shape[-2:])
