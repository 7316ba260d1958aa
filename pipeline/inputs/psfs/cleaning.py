"""Preparing a measured PSF: no background, the picture's pixel size, and a sum of one."""

import numpy as np

from ....stages.errors import InputError
from ....stages.journal import notice, warn
from ....stages.model import Array
from ....stages.operators.voxels import binning
from ...formats.base.limits import MAX_PSF_SIDE
from ...formats.base.metadata import Metadata

_MIN_SIDE_FOR_BACKGROUND = 7
SIZE_TOLERANCE = 0.02
"""Pixel sizes that differ by less than this fraction count as equal."""
_NEGLIGIBLE_SHARE = 0.005


def peak_normalised(kernels: Array, name: str) -> Array:
    """Kernels (n, ...) scaled to a peak of 1. Empty and non-finite ones are refused."""
    if not np.isfinite(kernels).all():
        raise InputError(f"The PSF {name} has NaN or infinite values.")
    peaks = kernels.max(axis=tuple(range(1, kernels.ndim)), keepdims=True)
    if (peaks <= 0).any():
        raise InputError(f"The PSF {name} is empty: it has no value above zero.")
    return np.asarray(kernels / peaks)


def report_background(share: float, name: str) -> None:
    if share > _NEGLIGIBLE_SHARE:
        notice(
            f"The PSF {name} lies on a background or on noise, which made up {share:.0%} "
            "of it and was removed."
        )


def cleaned(kernels: Array, name: str) -> Array:
    """Kernels (..., dy, dx) that are not negative and sum to 1."""
    flat = peak_normalised(kernels.reshape(-1, *kernels.shape[-2:]).astype(np.float64), name)
    bare = np.stack([_without_background(kernel) for kernel in flat])
    removed = np.abs(flat - bare).sum(axis=(1, 2)) / np.abs(flat).sum(axis=(1, 2))
    report_background(removed.max(), name)
    if any(map(_is_cut_off, bare)):
        warn(
            f"The PSF {name} does not fall to zero at its edge. It may be cut off, lie on an "
            "uneven background, or be dark on white."
        )
    return np.asarray(bare / bare.sum(axis=(1, 2), keepdims=True)).reshape(kernels.shape)


def _rim(kernel: Array) -> Array:
    """The outermost pixels, in order around the kernel."""
    sides = kernel[0, :-1], kernel[:-1, -1], kernel[-1, :0:-1], kernel[:0:-1, 0]
    return np.concatenate(sides)


def _without_background(kernel: Array) -> Array:
    """Remove a constant level and its noise. A PSF's own tail is neither flat nor rough."""
    if min(kernel.shape) < _MIN_SIDE_FOR_BACKGROUND:
        return kernel.clip(0)
    rim = _rim(kernel)
    level = np.median(rim)
    spread = np.percentile(np.abs(rim - level), 80) / 1.28
    noise = np.percentile(np.abs(np.diff(rim, 2)), 80) / (1.28 * np.sqrt(6))
    flat = spread <= 2 * noise + 0.02 * abs(level)
    if not flat or kernel.max() - level <= max(6 * noise, 0.02 * level):
        return kernel.clip(0)
    if noise < 1e-6:
        return np.asarray((kernel - level).clip(0))
    return _above_noise(kernel, level, noise)


def _above_noise(kernel: Array, level: float, noise: float) -> Array:
    from scipy import ndimage

    # The mean of 3 × 3 pixels has a third of their noise.
    smooth = ndimage.uniform_filter(kernel - level, 3, mode="constant")
    seeds = (smooth > 5 * noise / 3) | (kernel - level > 6 * noise)
    support = ndimage.binary_propagation(seeds, np.ones((3, 3)), seeds | (smooth > 2 * noise / 3))
    if not support.all():
        level = kernel[~support].mean()
    return np.asarray(((kernel - level) * support).clip(0))


def _is_cut_off(kernel: Array) -> bool:
    """Uniform kernels, such as a box, rightly reach their edge."""
    if min(kernel.shape) < _MIN_SIDE_FOR_BACKGROUND:
        return False
    level = np.median(_rim(kernel))
    return bool(level * kernel.size > 0.5 * kernel.sum() and np.ptp(kernel[1:-1, 1:-1]) > 0.5)


def resampled(kernels: Array, name: str, stated: Metadata, picture: Metadata) -> Array:
    """Bin kernels that were measured on finer pixels than the picture's; refuse coarser ones."""
    own = stated.pixel_size_in(picture.unit or "")
    if own is None or picture.pixel_size is None:
        return kernels
    steps = np.divide(picture.pixel_size, own)
    if np.abs(steps - 1).max() <= SIZE_TOLERANCE:
        return kernels
    sizes = (
        f"The PSF {name} has pixels of {_in_words(own)} {picture.unit}s, and the picture of "
        f"{_in_words(picture.pixel_size)}"
    )
    if steps.min() < 1 - SIZE_TOLERANCE or steps.max() > min(MAX_PSF_SIDE, *kernels.shape[-2:]) / 2:
        raise InputError(
            f"{sizes}. Measure the PSF at the picture's pixel size, or correct the file."
        )
    warn(f"{sizes}; the PSF was resampled to the picture's.")
    down, across = (binning(n, step) for n, step in zip(kernels.shape[-2:], steps, strict=True))
    binned = down @ kernels @ across.T
    return np.asarray(binned / binned.sum(axis=(-2, -1), keepdims=True))


def _in_words(size: tuple[float, float]) -> str:
    return f"{size[1]:.4g}" if np.isclose(*size, atol=0) else f"{size[1]:.4g} × {size[0]:.4g}"
