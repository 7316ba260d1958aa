"""Cheap stages with known answers, and small inputs, for testing what runs a graph."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
import xarray as xr
from pydantic import Field
from scipy import ndimage
from unsmear.stages import (
    Footprint,
    Frames,
    Image,
    Parameters,
    Patches,
    Psfs,
    Window,
    centres_of,
    journal,
    label_image,
    label_psfs,
    stage,
)
from unsmear.stages.model.registry import Step

GRAPH = """\
description = "Blur once more"

[frames]
use = "load"

[patches]
use = "toy-patches"
inputs = { frames = "frames" }

[rough]
use = "toy-boxes"
inputs = { patches = "patches" }

[psf]
use = "toy-first"
inputs = { psf = "rough" }

[image]
use = "toy-smooth"
inputs = { frames = "frames", psf = "psf" }
"""
KNOWN = """\
frames = { use = "load" }
psf = { use = "given-psf" }
image = { use = "toy-smooth", inputs = { frames = "frames", psf = "psf" } }
"""


def spy(event, *details):
    """Called by every toy stage. Tests replace it to count tasks, or to make one fail."""


class Weight(Parameters):
    weight: float = Field(1.0, gt=0, description="A number.")
    psf_size: int | None = None


class Flavour(Step):
    role = "toy-step"


@stage("plain", role="toy-step")
def plain(settings: Weight):
    """Do nothing."""


@stage("pairwise", role="toy-step", min_frames=2, max_frames=3)
def pairwise(settings: Weight):
    """Do nothing, on two or three frames."""


class Count(Parameters):
    count: int = Field(3, ge=0)


@stage("toy-patches")
def toy_patches(frames: Frames, settings: Count) -> Patches:
    """Cut a row of 4 × 4 patches."""
    spy("patches")
    window = frames.window(slice(0, 4), slice(0, 4))
    value = window["value"].expand_dims(patch=settings.count)
    centres = np.arange(settings.count, dtype=float)
    return xr.Dataset(
        {"value": value}, {"patch_y": ("patch", 0 * centres), "patch_x": ("patch", centres)}
    )


class Boxes(Parameters):
    psf_size: int = Field(3, ge=3)
    step: Flavour = Field({"use": "plain", "weight": 2.0}, validate_default=True)
    steps: list[Flavour] = Field([{"use": "plain"}, {"use": "plain"}], validate_default=True)


@stage("toy-boxes", per_patch=True)
def toy_boxes(patches: Patches, settings: Boxes, start: Psfs | None = None) -> Psfs:
    """Give patch n a box that is 2n wider than `psf_size`."""
    number = int(patches["patch_x"].item())
    spy("boxes", number, start)
    size, frames = settings.psf_size + 2 * number, patches.sizes["frame"]
    journal.choose("psf_size", size)
    journal.choose("shape", "box")
    journal.notice("These are boxes.")
    journal.trace("change", [1, float("nan")])
    psfs = label_psfs(np.full((1, frames, 1, size, size), size**-2.0), centres_of(patches))
    return psfs.assign_coords(noise=("frame", np.full(frames, number + 1.0)))


@stage("toy-first")
def toy_first(psf: Psfs, fallback: Psfs | None = None) -> Psfs:
    """Keep the first patch's PSFs."""
    spy("first", psf)
    return psf.isel(patch=[0])


@stage("toy-either")
def toy_either(psf: Psfs | None, fallback: Psfs) -> Psfs:
    """Keep `psf` if there is one."""
    return fallback if psf is None else psf


class Smooth(Parameters):
    gain: float = 1.0
    bytes_per_pixel: int = 24


def _footprint(psf, channels, settings):
    return Footprint(psf.sizes["dy"] // 2, 0, settings.bytes_per_pixel * channels)


@stage("toy-smooth", footprint=_footprint)
def toy_smooth(frames: Window, psf: Psfs, settings: Smooth) -> Image:
    """Convolve the first frame with its PSF, which needs a halo of the PSF's radius."""
    spy("tile", int(frames["y"][0]), int(frames["x"][0]))
    black = frames.attrs["black"]
    blurred = ndimage.convolve(frames["value"].values[0] - black, psf.values[0, 0, :1])
    return label_image(settings.gain * blurred + black, frames)


def picture(shape=(70, 90), seed=0):
    return np.random.default_rng(seed).integers(1000, 60000, shape).astype(np.uint16)


def smoothed(pixels, size=3):
    """What GRAPH makes of a picture, found without unsmear."""
    return ndimage.uniform_filter(pixels.astype(float), size)


def write_scan(path, shape=(70, 90), seed=0):
    pixels = picture(shape, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels, tile=(32, 32))
    return pixels


def python(*words, **options):
    """Start Python where it can import this module."""
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    return subprocess.Popen(
        [sys.executable, *map(str, words)], env=environment, text=True, **options
    )
