"""Choosing where to estimate the blur."""

from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt

from .. import journal
from ..model import Frames, Parameters, Patches, centres_of, stage
from ..model.recording import NO_DEFECTS
from ..model.sampling import cut_patches
from ..operators.boxes import Box, box_around, centre_of, spread_boxes
from ..operators.derivatives import structure, structure_tensor

_BLURS_PER_SIDE = 6  # a patch is at least this many blurs wide


class Crop(Parameters):
    size: int | None = Field(
        None,
        ge=16,
        description="The patch's side: that of `like`, or 256. It is enlarged to hold six blurs.",
    )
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
    """Cut out the patch on which the blur is estimated; with `like`, that same patch again."""
    size = settings.size or (256 if like is None else max(like["value"].shape[-2:]))
    side = max(size, _BLURS_PER_SIDE * (settings.psf_size or 0))
    place = settings.place if like is None else tuple(centres_of(like)[0])
    if place == "best":
        boxes = spread_boxes(frames.shape, side, 5 if side <= 512 else 3, overlap=0.8)
        # Defects are too few to sway the choice, and looking for them takes longer than reading.
        unscreened = frames.recorded(sharpness=0 * frames.recording.sharpness + NO_DEFECTS)
        box = max(boxes, key=lambda box: _merit(unscreened, box)) if len(boxes) > 1 else boxes[0]
    else:
        centre = (np.array(frames.shape[1:]) - 1) / 2 if place == "centre" else np.array(place)
        box = box_around(centre, side, frames.shape)
    journal.choose("patch", [box[0].start, box[1].start, box[0].stop, box[1].stop])
    return cut_patches(frames, [box], grey=not settings.per_channel)


def _merit(frames: Frames, box: Box) -> float:
    """How strong the unsaturated edges of a box are in all directions, less for a remote box."""
    window = frames.window(*box, frames.usable[:3])
    value, ceiling = window["value"].values, window["ceiling"].values
    known = window["known"].values.all(0) & (value < ceiling[..., None, None]).all((0, 1))
    middle = (np.array(frames.shape[1:]) - 1) / 2
    remoteness = np.linalg.norm((centre_of(box) - middle) / frames.shape[1:])
    # One PSF serves the whole picture, and the middle's is the most typical.
    return structure(structure_tensor(value[0].mean(0), known)) * float(1 - remoteness)
