"""Small blurred pictures whose sharp content is known."""

from functools import cache

import numpy as np
from scipy import ndimage, signal


def scene(rows, columns=None, seed=0):
    """Discs of all sizes that hide each other: it has a photograph's edges and spectrum."""
    return _discs((rows, columns or rows), seed).copy()


@cache
def _discs(shape, seed):
    rng, picture = np.random.default_rng(seed), np.full(shape, 0.5)
    count = shape[0] * shape[1] // 60
    radii = np.sort(3 / np.sqrt(rng.uniform(0.004, 1, count)))[::-1].tolist()
    discs = rng.uniform((0, 0, 0.1), (*shape, 0.9), (count, 3)).tolist()
    rows, columns = np.arange(shape[0])[:, None], np.arange(shape[1])
    for radius, (y, x, grey) in zip(radii, discs, strict=True):
        box = tuple(slice(max(int(at - radius) - 1, 0), int(at + radius) + 2) for at in (y, x))
        cover = (radius - np.hypot(rows[box[0]] - y, columns[box[1]] - x) + 0.5).clip(0, 1)
        picture[box] += cover * (grey - picture[box])
    return picture


def cartoon(side, channels=1, seed=0):
    """Hard-edged discs (c, y, x), for the methods that assume steps. Channels share the edges."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side]
    picture = np.full((channels, side, side), 0.5)
    for radius in np.geomspace(side / 4, 3, side * 3 // 2):
        row, column = rng.uniform(0, side, 2)
        colour = rng.uniform(0.15, 0.8) * rng.uniform(0.85, 1.1, (channels, 1))
        picture[:, np.hypot(y - row, x - column) < radius] = colour
    return picture


def shake(seed, span=9, size=15):
    """A curved trail with its centroid at the origin."""
    rng = np.random.default_rng(seed)
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 400)), 25).cumsum(1)
    path -= path.mean(1, keepdims=True)
    return trail(path * span / np.ptp(path, axis=1).max(), size)


def trail(path, size):
    shares = np.maximum(1 - np.abs(path[..., None] - (np.arange(size) - size // 2)), 0)
    kernel = shares[0].T @ shares[1]
    return kernel / kernel.sum()


def streak(degrees):
    along = np.linspace(-6, 6, 200)
    return trail(np.outer([-np.sin(np.radians(degrees)), np.cos(np.radians(degrees))], along), 17)


def polyline(*corners, size=9):
    """A kernel that runs straight from corner to corner, each given as (dy, dx)."""
    kernel = np.zeros((size, size))
    steps = np.linspace(0, len(corners) - 1, 200)
    path = [np.interp(steps, range(len(corners)), axis) for axis in np.transpose(corners)]
    np.add.at(kernel, tuple(np.rint(path).astype(int) + size // 2), 1)
    return kernel / kernel.sum()


HOOK = polyline((-3, -3), (2, -1), (1, 4))
BEND = polyline((3, -3), (-2, 0), (-1, 3))


def blurred(picture, kernel, noise=0.003, seed=0):
    margins = [((n - 1) // 2, n // 2) for n in kernel.shape]
    clean = signal.fftconvolve(np.pad(picture, margins, "symmetric"), kernel, "valid")
    return clean + noise * np.random.default_rng(seed).normal(size=picture.shape)


def frames_of(picture, kernels, noise, seed=1):
    """Frames (frame, c, y, x) with a true border, and the picture cut to match them.

    Each frame has one kernel, or one for each channel.
    """
    size = np.shape(kernels)[-1]
    kernels = np.reshape(kernels, (len(kernels), -1, size, size))
    frames = np.stack([signal.fftconvolve(picture, own, "valid", (1, 2)) for own in kernels])
    inner = slice(size // 2, -(size // 2))
    frames += noise * np.random.default_rng(seed).standard_normal(frames.shape)
    return frames, picture[:, inner, inner]


def pair(sharp, noise=0.003):
    return [blurred(sharp, shake(seed), noise, seed) for seed in (1, 2)]


def psnr(picture, truth, border=0):
    error = np.squeeze(picture) - np.squeeze(truth)
    inner = error[..., border:-border, border:-border] if border else error
    return -10 * np.log10(np.mean(inner**2))


def kernel_error(found, true):
    """The relative error of kernels (n, dy, dx), at the best shift that they all share."""
    true = np.asarray(true)
    side = max(found.shape[-1], true.shape[-1]) + 4
    found, true = (
        np.pad(kernels, [(0, 0)] + [((side - kernels.shape[-1]) // 2,) * 2] * 2)
        for kernels in (found, true)
    )
    shifts = np.mgrid[-3:4, -3:4].reshape(2, -1).T
    errors = (ndimage.shift(found, (0, *shift), order=0) - true for shift in shifts)
    return min(map(np.linalg.norm, errors)) / np.linalg.norm(true)
