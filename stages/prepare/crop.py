"""Choosing where to estimate the blur."""

from typing import Literal

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy import ndimage

from .. import journal
from ..frames import Frames
from ..ports import Array, Patches, centres_of
from ..registry import Parameters, stage
from .sampling import Box, box_around, centre_of, spread_boxes
from .structure import structure

_BLURS_PER_SIDE = 6
_RIM = 11


class Crop(Parameters):
    size: int = Field(256, ge=16, description="The patch's side; enlarged to hold six blurs.")
    place: Literal["best", "centre"] | tuple[NonNegativeInt, NonNegativeInt] = Field(
        "best",
        description="Where there is most structure and least clipping, the centre, "
        "or around [row, column].",
    )
    per_channel: bool = Field(
        False, description="Keep red, green and blue apart. Other channels always are."
    )
    psf_size: PositiveInt | None = Field(None, description="The blur's extent, if it is known.")


@stage("crop")
def crop(frames: Frames, settings: Crop, like: Patches | None = None) -> Patches:
    """Cut out the patch on which the blur is estimated; with `like`, at that patch's place."""
    side = max(settings.size, _BLURS_PER_SIDE * (settings.psf_size or 0))
    place = settings.place if like is None else tuple(centres_of(like)[0])
    if place == "best":
        boxes = spread_boxes(frames.shape, side, 5 if side <= 512 else 3, overlap=0.8)
        box = max(boxes, key=lambda box: _merit(frames, box)) if len(boxes) > 1 else boxes[0]
    else:
        centre = (np.array(frames.shape[1:]) - 1) / 2 if place == "centre" else np.array(place)
        box = box_around(centre, side, frames.shape)
    journal.choose("patch", [box[0].start, box[1].start, box[0].stop, box[1].stop])
    return cut_patches(frames, [box], grey=not settings.per_channel)


def cut_patches(frames: Frames, boxes: list[Box], grey: bool = True) -> Patches:
    """Read boxes of one size, with clipped pixels marked as unknown."""
    values, knowns = [], []
    for box in boxes:
        window = frames.window(*box)
        value, ceiling = window["value"].values, window["ceiling"].values
        knowns.append(window["known"].values & ~_glare(value >= ceiling[..., None, None]))
        values.append(value.mean(1, keepdims=True) if grey and frames.inputs.colour else value)
    centres = np.array([centre_of(box) for box in boxes])
    names = [source.name for source in frames.inputs.sources]
    return xr.Dataset(
        {
            "value": (("patch", "frame", "c", "y", "x"), np.stack(values)),
            "known": (("patch", "frame", "y", "x"), np.stack(knowns)),
            "noise": window["noise"],
        },
        {"patch_y": ("patch", centres[:, 0]), "patch_x": ("patch", centres[:, 1])},
        window.attrs | {"names": names, "gamma": float(frames.calibration["gamma"][0])},
    )


def _glare(clipped: Array) -> Array:
    """Clipped pixels (frame, y, x), and the rims of clipped areas, which a light's trail rules."""
    # A channel that is clipped all over is constant, and must not hide the others.
    blank = np.asarray(clipped.all((2, 3), keepdims=True))
    clipped = np.asarray((clipped & ~blank).any(1) | blank.all(1))
    if not clipped.any():
        return clipped
    areas = ndimage.minimum_filter(clipped, (1, 2, 2))
    return np.asarray(clipped | ndimage.maximum_filter(areas, (1, _RIM, _RIM)))


def _merit(frames: Frames, box: Box) -> float:
    window = frames.window(*box, frames.usable[:3])
    value, ceiling = window["value"].values, window["ceiling"].values
    known = window["known"].values.all(0) & (value < ceiling[..., None, None]).all((0, 1))
    middle = (np.array(frames.shape[1:]) - 1) / 2
    remoteness = np.linalg.norm((centre_of(box) - middle) / frames.shape[1:])
    # One PSF serves the whole picture, and the middle's is the most typical.
    return structure(value[0].mean(0), known) * float(1 - remoteness)
