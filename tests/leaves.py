"""Small scenes of overlapping discs, blurred by known trails, in the form that stages take."""

import numpy as np
import xarray as xr
from scipy import ndimage, signal
from unsmear.graphs.settings import build_settings
from unsmear.stages.ports import label_psfs
from unsmear.stages.registry import find


def leaves(side, channels=1, seed=0):
    """A picture (c, y, x) of values from 0.1 to 0.9, whose channels share their edges."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side]
    picture = np.full((channels, side, side), 0.5)
    for radius in np.geomspace(side / 4, 3, side * 3 // 2):
        row, column = rng.uniform(0, side, 2)
        colour = rng.uniform(0.15, 0.8) * rng.uniform(0.85, 1.1, (channels, 1))
        picture[:, np.hypot(y - row, x - column) < radius] = colour
    return picture


def trail(*corners, size=9):
    """A kernel that runs straight from corner to corner, each given as (dy, dx)."""
    kernel = np.zeros((size, size))
    steps = np.linspace(0, len(corners) - 1, 200)
    path = [np.interp(steps, range(len(corners)), axis) for axis in np.transpose(corners)]
    np.add.at(kernel, tuple(np.rint(path).astype(int) + size // 2), 1)
    return kernel / kernel.sum()


HOOK = trail((-3, -3), (2, -1), (1, 4))
BEND = trail((3, -3), (-2, 0), (-1, 3))


def blurred(picture, kernels, noise, seed=1):
    """Frames (frame, c, y, x) with a true border, and the picture cut to match them.

    Each frame has one kernel, or one for each channel.
    """
    size = np.shape(kernels)[-1]
    kernels = np.reshape(kernels, (len(kernels), -1, size, size))
    frames = np.stack([signal.fftconvolve(picture, own, "valid", (1, 2)) for own in kernels])
    inner = slice(size // 2, -(size // 2))
    frames += noise * np.random.default_rng(seed).standard_normal(frames.shape)
    return frames, picture[:, inner, inner]


def window_of(frames, noise, known=True, ceiling=np.inf):
    count, channels, rows, columns = frames.shape
    return xr.Dataset(
        {
            "value": (("frame", "c", "y", "x"), frames.astype(np.float32)),
            "known": (("frame", "y", "x"), np.full((count, rows, columns), known)),
            "noise": ("frame", np.full(count, noise)),
            "ceiling": (("frame", "c"), np.full((count, channels), ceiling)),
        },
        {"frame": range(count), "y": range(rows), "x": range(columns)},
        {"picture_shape": (rows, columns), "colour": channels == 3, "black": 0.0},
    )


def patches_of(frames, noise):
    window = window_of(frames, noise)
    stacked = {name: window[name].expand_dims("patch") for name in ("value", "known")}
    return window.assign(stacked).assign_coords(patch_y=("patch", [0]), patch_x=("patch", [0]))


def run(name, ports, **parameters):
    stage = find(name)
    return stage.run(ports, build_settings(stage, parameters, None), None)


def final_pass(name, window, kernels, **parameters):
    psf = label_psfs(np.reshape(kernels, (1, len(kernels), -1, *np.shape(kernels)[-2:])))
    return run(name, {"frames": window, "psf": psf}, **parameters).values


def psnr(picture, truth):
    return -10 * np.log10(np.mean((picture - truth) ** 2))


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
