"""Choosing the frames that the result is made of."""

from collections.abc import Sequence

import numpy as np

from .. import journal
from ..model import Array, Frames, Psfs, stage
from ..operators.kernels import extent
from .model_error import OUTLIER, WEAK


@stage("select-frames")
def select_frames(frames: Frames, psf: Psfs) -> Psfs:
    """Leave out the frames that fit far worse than most, and name those that count for little."""
    recording, names = frames.recording, [source.name for source in frames.inputs.sources]
    error = np.hypot(recording.noise.mean(1), np.nan_to_num(recording.model_error))
    return without_outliers(psf, error[psf["frame"].values], frames.usable, names)


def without_outliers(psf: Psfs, error: Array, usable: Array, names: Sequence[str]) -> Psfs:
    """`error` (frame) is the noise and the model error together."""
    if len(unused := np.setdiff1d(usable, psf["frame"])):
        left_out = ", ".join(names[frame] for frame in unused)
        journal.notice(f"only the sharpest frames are used; these are left out: {left_out}.")
    if psf.sizes["patch"] > 1:
        journal.notice("the blur changes across the picture, so a field of PSFs is used.")
    journal.choose("psf_size", extent(psf.values, lost=0.01))
    if len(error) < 3:
        return psf
    ratios = error / np.median(error)
    kept = ratios <= OUTLIER
    kept[0] = True  # it alone is sure to cover the whole picture
    for frame, ratio, keep in zip(psf["frame"].values, ratios, kept, strict=True):
        if not keep:
            journal.warn(f"{names[frame]} disagrees with the other frames, and is left out.")
        elif ratio > WEAK:
            journal.notice(f"{names[frame]} fits the other frames poorly, and counts for less.")
    return psf.isel(frame=kept)
