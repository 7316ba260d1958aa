"""Deciding whether one PSF will do, and if not, where to estimate more."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveInt

from ... import journal
from ...errors import InputError
from ...model import Array, Frames, Parameters, Patches, Psfs, stage
from ...model.patch import channels_of, kernels_of
from ...model.sampling import cut_patches
from ...model.steps import Refit
from ...operators.boxes import box_around, spread_boxes
from ...operators.edges import structure
from ...operators.kernels import extent, is_point
from ...scores.edge_energy import edge_energy

_BLURS_PER_SIDE, _LEAST_BLURS_PER_SIDE = 4, 2.5
_OVERLAP = 0.5
_WIDEST_BLUR = 75  # beyond it a field costs minutes, and a patch spans much of the picture
_SOFTER = 1.5  # the ratio of the PSFs' areas
_PROBES = ((0.15, 0.15), (0.15, 0.85), (0.85, 0.15), (0.85, 0.85))


class Grid(Parameters):
    enabled: bool = Field(True, description="Set to false for one PSF whatever the corners show.")
    min_gain: NonNegativeFloat = Field(
        0.13,
        description="How much better, as a log ratio, local PSFs must explain the corners; "
        "0 always cuts the grid.",
    )
    size: int | None = Field(None, ge=32, description="A patch's side: four blurs, or 128 px.")
    count: int = Field(7, ge=2, le=32, description="Patches along a side, at most.")
    most_frames: PositiveInt = Field(3, description="Frames to use, at most; each costs much time.")
    refit: Refit = Field(
        {"use": "short-search", "levels": 2},
        validate_default=True,
        description="Fits the PSF again in each corner.",
    )


@stage("grid")
def grid(frames: Frames, patches: Patches, psf: Psfs, settings: Grid) -> Patches:
    """Cut a grid of patches if the blur changes across the picture; else give none.

    The number of patches is bounded, so on a huge scan they lie far apart.
    """
    if not settings.enabled:
        return _no_patches(frames)
    blur = extent(psf.values, lost=0.03)
    snug = max(min(frames.shape[1:]) // 3, math.ceil(_LEAST_BLURS_PER_SIDE * blur))
    side = settings.size or max(128, min(_BLURS_PER_SIDE * blur, snug))
    if side < _LEAST_BLURS_PER_SIDE * blur:
        raise InputError(
            f"patches of {side} px are too small for a blur of {blur} px. "
            f"Set the grid's size to {_BLURS_PER_SIDE * blur} or more."
        )
    boxes = spread_boxes(frames.shape, side, settings.count, _OVERLAP)
    if not settings.min_gain and len(boxes) < 4:
        raise InputError(
            f"a field of PSFs needs at least four patches of {side} px, which do not fit in "
            f"{frames.shape[2]} × {frames.shape[1]} px. Use the default graph."
        )
    roomy = min(frames.shape[1:]) >= 3 * side and blur <= _WIDEST_BLUR
    best = _best_frames(patches, settings.most_frames)
    psf = psf.sel(frame=best)
    frames = replace(frames, usable=best)
    wanted = not settings.min_gain or (roomy and _corners_differ(frames, psf, side, settings))
    journal.choose("enabled", wanted)
    return cut_patches(frames, boxes) if wanted else _no_patches(frames)


def _no_patches(frames: Frames) -> Patches:
    return cut_patches(frames, [(slice(0, 1), slice(0, 1))]).isel(patch=slice(0))


def _best_frames(patches: Patches, most: int) -> Array:
    """The first frame, which covers the whole picture, and the sharpest of the others."""
    sharpness = channels_of(patches)[0].sharpness()
    sharpness[0] = np.inf
    return np.sort(patches["frame"].values[np.argsort(-sharpness, kind="stable")[:most]])


def _corners_differ(frames: Frames, psf: Psfs, side: int, settings: Grid) -> bool:
    """Whether local estimation finds a clearly other blur in a typical corner."""
    kernels = kernels_of(psf, 0)
    if len(kernels) == 1 and is_point(kernels).all():
        return False
    boxes = [
        box_around(np.multiply(place, frames.shape[1:]), 3 * side // 2, frames.shape)
        for place in _PROBES
    ]
    patches = cut_patches(frames, boxes)
    probes = [channels_of(patches, index)[0].busiest(side) for index in range(len(boxes))]
    structures = [structure(probe.structure_tensor) for probe in probes]
    gains, softenings = [], []
    for probe, own in zip(probes, structures, strict=True):
        if own > 0.1 * max(structures):
            local = settings.refit(probe, kernels)
            gains.append(edge_energy(probe, kernels) - edge_energy(probe, local))
            softenings.append(np.square(kernels).sum() / np.square(local).sum())
    journal.trace("gain in the corners", gains)
    if len(gains) < 2:
        return False
    # Edges hardly tell how wide a round blur is. In one photograph, soft corners are often meant.
    softer = len(kernels) > 1 and np.median(softenings) > _SOFTER and np.median(gains) > 0
    return bool(softer or np.median(gains) > settings.min_gain)
