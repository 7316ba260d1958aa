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
from ...operators.derivatives import structure
from ...operators.kernels import extent, is_point
from ...scores.edge_energy import edge_energy

_BLURS_PER_SIDE, _MIN_BLURS_PER_SIDE = 4, 2.5
_OVERLAP = 0.5
_MAX_BLUR = 75  # beyond it a field costs minutes, and a patch spans much of the picture
_MIN_AREA_RATIO = 1.5  # a corner's PSF is clearly wider if its area is so many times larger
_CORNERS = ((0.15, 0.15), (0.85, 0.85), (0.15, 0.85), (0.85, 0.15))
_ALIKE = 1 / 3  # two opposite corners settle the matter if both show under this share of a change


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
    max_side = max(min(frames.shape[1:]) // 3, math.ceil(_MIN_BLURS_PER_SIDE * blur))
    side = settings.size or max(128, min(_BLURS_PER_SIDE * blur, max_side))
    if side < _MIN_BLURS_PER_SIDE * blur:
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
    feasible = min(frames.shape[1:]) >= 3 * side and blur <= _MAX_BLUR
    best = _best_frames(patches, settings.most_frames)
    psf = psf.sel(frame=best)
    frames = replace(frames, usable=best)
    wanted = not settings.min_gain or (feasible and _corners_differ(frames, psf, side, settings))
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
    """Whether local estimation finds a clearly different blur in a typical corner."""
    kernels = kernels_of(psf, 0)
    if len(kernels) == 1 and is_point(kernels).all():
        return False
    boxes = [
        box_around(np.multiply(place, frames.shape[1:]), 3 * side // 2, frames.shape)
        for place in _CORNERS
    ]
    patches = cut_patches(frames, boxes)
    corners = [channels_of(patches, index)[0].busiest(side) for index in range(len(boxes))]
    structures = [structure(corner.structure_tensor) for corner in corners]
    gains, area_ratios = [], []
    for corner, own in zip(corners, structures, strict=True):
        if own > 0.1 * max(structures):
            local = settings.refit(corner, kernels)
            gains.append(edge_energy(corner, kernels) - edge_energy(corner, local))
            area_ratios.append(np.square(kernels).sum() / np.square(local).sum())
            alike = max(gains) < _ALIKE * settings.min_gain
            alike &= len(kernels) == 1 or max(area_ratios) < _MIN_AREA_RATIO**_ALIKE
            if alike and len(gains) == 2 and corner is corners[1]:
                break
    journal.trace("gain in the corners", gains)
    if len(gains) < 2:
        return False
    # Edge energy hardly shows a round blur's width. One photograph's soft corners may be intended.
    softer = len(kernels) > 1 and np.median(area_ratios) > _MIN_AREA_RATIO and np.median(gains) > 0
    return bool(softer or np.median(gains) > settings.min_gain)
