"""Stages of another package, written from the page "Writing a stage" of version 1.0."""

import numpy as np
import xarray as xr
from scipy import ndimage
from unsmear.stages import (
    Constraint,
    DataTerm,
    Estimate,
    Footprint,
    Frames,
    Image,
    InputError,
    Inputs,
    Level,
    LocalEnergy,
    Parameters,
    Patches,
    Psfs,
    Weighted,
    Window,
    across_field,
    centres_of,
    halo_for,
    journal,
    label_image,
    label_psfs,
    stage,
)

_GRAPH = """
frames = { use = "load" }
patches = { use = "old:cut", inputs = { frames = "frames" }, when = "now" }
none = { use = "old:nothing", inputs = { patches = "patches" } }
starved = { use = "search-psf", inputs = { patches = "none" }, u_step = "old:u", h_step = "old:h" }
constraint = { use = "multichannel-constraint", inputs = { patches = "patches" } }
found = { use = "search-psf", inputs = { patches = "patches" }, u_step = "old:u", h_step = "old:h" }
[psf]
use = "old:given"
inputs = { found = "found", starved = "starved", constraint = "constraint" }
[image]
inputs = { frames = "frames", psf = "psf" }
"""
GRAPHS = [
    _GRAPH + 'use = "deconvolve"\nprior = "old:median"',
    _GRAPH + 'use = "walk-deconvolve"\npriors = ["old:slope"]\niterations = 1',
    _GRAPH + 'use = "old:wiener"',
]


class Cut(Parameters):
    psf_size: int | None = None
    when: str = "never"


@stage("old:cut", min_frames=2, max_frames=2)
def cut(frames: Frames, settings: Cut, inputs: Inputs) -> Patches:
    """Make one patch of the whole picture, with only the members that were promised."""
    if inputs.colour or (settings.psf_size, settings.when) != (15, "now"):
        raise InputError("not what was asked for.")
    window = frames.window(slice(0, frames.shape[1]), slice(0, frames.shape[2]))
    journal.choose("frames", len(frames.usable))
    journal.notice(f"cut {len(frames.usable)} frames.")
    journal.warn("nothing is wrong.")
    journal.trace("noise", window["noise"].values)
    stacked = {name: window[name].expand_dims("patch") for name in ("value", "known")}
    centres = {"patch_y": ("patch", [47.5]), "patch_x": ("patch", [47.5])}
    return xr.Dataset(stacked | {"noise": window["noise"]}, centres, window.attrs)


@stage("old:nothing")
def nothing(patches: Patches) -> Patches:
    """Give no patches."""
    return patches.isel(patch=slice(0))


@stage("old:u", role="u-step")
def u_step(level: Level, estimate: Estimate, settings: Parameters):
    """Take the frames' mean."""
    assert level.canvas.known.shape == (2, *level.canvas.shape) and level.noise.shape == (2,)
    assert 0 < level.scale <= 1 and level.index >= 0 and level.constraint is None
    assert estimate.latent.shape == level.canvas.observed.shape[1:]
    return level.canvas.observed.mean(0)


@stage("old:h", role="h-step")
def h_step(level: Level, estimate: Estimate, settings: Parameters):
    """Keep the kernels."""
    assert 0 <= estimate.turn <= estimate.age
    return estimate.kernels


@stage("old:given", per_patch=True, needs_psf=True)
def given(found: Psfs, starved: Psfs | None, constraint: Constraint, inputs: Inputs) -> Psfs:
    """Put the given PSFs at the place of those found."""
    assert starved is None and constraint.dims == ("patch", "row", "column")
    return label_psfs(inputs.psfs.values, centres=centres_of(found), frames=found["frame"].values)


@stage("old:median", role="prior")
def median(data: DataTerm, settings: Parameters):
    """Alternate a median filter with the exact solve, on all channels at once."""
    picture = data.start()
    assert picture.shape == (2, *data.canvas.shape) and data.noise > 0 and not data.colour
    for weight in (0.003, 0.01, 0.03):
        picture = data.solve(
            stiffness=weight, force=weight * ndimage.median_filter(picture, (1, 3, 3))
        )
    return picture


@stage("old:slope", role="walk-prior")
def slope(settings: Weighted) -> LocalEnergy:
    """Sum the slopes along the rows."""
    return LocalEnergy(_slope, reads=((0, 0, 0), (0, 0, 1)), shape=1)


def _slope(pixels, shape):
    return shape * abs(pixels[1] - pixels[0])


def _footprint(psf, channels, settings):
    return Footprint(halo=halo_for(psf), padding=0, bytes_per_pixel=100 * channels)


@stage("old:wiener", footprint=_footprint)
def wiener(frames: Window, psf: Psfs) -> Image:
    """Apply a Wiener filter to the mirrored frames."""

    def solve(window, kernels):
        assert window["known"].dims == ("frame", "y", "x") and window["noise"].dims == ("frame",)
        assert window["ceiling"].dims == ("frame", "c") and window["y"][0] == window["x"][0] == 0
        padded = np.pad(window["value"].values, [(0, 0)] * 2 + [(32, 32)] * 2, "symmetric")
        blur = np.fft.rfft2(kernels, padded.shape[2:])
        seen = (blur.conj() * np.fft.rfft2(padded)).sum(0) / ((abs(blur) ** 2).sum(0) + 0.01)
        return np.fft.irfft2(seen)[:, 25:-39, 25:-39]

    return label_image(across_field(frames, psf, solve).values, frames)
