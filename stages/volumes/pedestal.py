"""Removing the camera's offset and noise from a measured 3-D PSF, but not its faint cones."""

import numpy as np
from scipy import ndimage

from ..operators.arrays import Array

_SCALES = 4, 2, 1  # of smoothing, in voxels
_SIGNIFICANT = 4


def pedestal_of(kernel: Array) -> tuple[float, float] | None:
    """The level and the noise of a PSF's background; None if the rim holds the PSF's own tail.

    The darkest place is the rim of the focal plane. A tail has rings there that run along z.
    """
    if min(kernel.shape[1:]) < 7 or len(kernel) < 3:
        return None
    focus = int(np.clip(kernel.max((1, 2)).argmax(), 1, len(kernel) - 2))
    slab = kernel[focus - 1 : focus + 2]
    rim = np.hstack([slab[:, 0, :-1], slab[:, :-1, -1], slab[:, -1, :0:-1], slab[:, :0:-1, 0]])
    level, spread = float(rim.mean()), float(rim.std())
    noise = min(float(np.diff(rim, 2, axis).std()) for axis in (0, 1)) / np.sqrt(6)
    flat = spread <= 1.5 * noise + 0.02 * abs(level)
    stands_out = kernel.max() - level > max(6 * noise, 0.02 * level)
    return (
        (level, noise) if flat and stands_out and (level > 3 * spread or rim.min() <= 0) else None
    )


def above_noise(light: Array, noise: float | Array) -> Array:
    """Smooth each voxel just enough to stand out of the noise, or else set it to zero.

    Merely cutting off what is negative would leave more light in the noise than in the PSF.
    """
    kept = np.zeros_like(light)
    for scale in _SCALES:
        smooth = ndimage.gaussian_filter(light, scale)
        kept = np.where(
            smooth > _SIGNIFICANT * noise / (2 * np.pi**0.5 * scale) ** 1.5, smooth, kept
        )
        # The dark gaps beside a bright core must not be filled from it.
        kept = np.minimum(kept, light + _SIGNIFICANT * noise)
    clear = ndimage.uniform_filter(light, 3) > _SIGNIFICANT * noise / 2
    return np.asarray(np.where(clear, light, kept).clip(0))
