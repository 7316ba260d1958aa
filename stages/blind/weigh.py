"""How far estimated PSFs can be trusted, expressed as each frame's noise."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..ports import Array, Patches, Psfs, centres_of
from ..registry import Parameters, stage
from .evidence import disagreement, witness
from .kernels import extent, is_point
from .patch import channels_of, kernels_of, some_patches

_DOUBT_ALONE = 0.009  # one frame cannot show how wrong its PSF is
_DOUBT_TOGETHER = 0.003
_HIDDEN = 2.2  # the error that the frames share is about twice the one in which they differ
_GENTLE = 0.75  # with no blur to remove, losing detail is the only risk
_OUTLIER, _WEAK = 3, 1.6  # times the median noise


class Weigh(Parameters):
    doubt: NonNegativeFloat | None = Field(
        None, description="Noise added for the PSFs' errors, as a fraction of the picture's range."
    )


@stage("weigh-frames")
def weigh_frames(patches: Patches, psf: Psfs, settings: Weigh, grid: Patches | None = None) -> Psfs:
    """Raise each frame's noise by how badly the PSFs fit it, and leave out frames that do not fit.

    The final pass then weights the frames, and holds back where the model is poor. A field is
    judged on the patches of `grid`.
    """
    noise = patches["noise"].values
    sharp = is_point(psf.values).all((0, 2))
    if settings.doubt is not None:
        doubted = np.hypot(noise, settings.doubt)
    elif len(noise) == 1:
        doubted = np.where(sharp, _GENTLE * noise, np.hypot(noise, _DOUBT_ALONE))
    else:
        field = grid is not None and psf.sizes["patch"] > 1
        seen = _disagreement(grid if grid is not None and field else patches, psf)
        # Under a field, most of it comes from the change within a patch, which the final pass follows.
        excess = np.maximum(seen**2 - noise**2, 0) / (4 if field else 1)
        doubted = np.sqrt(noise**2 + _HIDDEN**2 * excess + _DOUBT_TOGETHER**2)
        if sharp.any():  # it is the yardstick: what differs from it counts against the others
            trusted = sharp & (excess < noise**2)
            trusted[sharp.argmax()] = True
            doubted = np.where(trusted, _GENTLE * noise, doubted)
    if psf.sizes["patch"] > 1:
        journal.notice("the blur changes across the picture, so a field of PSFs is used.")
    journal.choose("doubt", float(np.sqrt(max(np.median(doubted**2 - noise**2), 0))))
    journal.choose("psf_size", extent(psf.values, lost=0.01))
    return _without_outliers(psf.assign_coords(noise=("frame", doubted)), patches.attrs["names"])


def _disagreement(patches: Patches, psf: Psfs) -> Array:
    found = []
    centres = centres_of(patches)
    for index in some_patches(patches, 12):
        for channel, patch in enumerate(channels_of(patches, index)):
            kernels = kernels_of(psf, channel, centres[index])
            found.append(disagreement(witness(patch, kernels.shape[-1]), kernels))
    return np.asarray(np.quantile(found, 0.6, axis=0))


def _without_outliers(psf: Psfs, names: Sequence[str]) -> Psfs:
    """Leave out the frames that fit far worse than most, and name those that count for little."""
    noise = psf["noise"].values
    if len(noise) < 3:
        return psf
    ratios = noise / np.median(noise)
    for frame, ratio in zip(psf["frame"].values, ratios, strict=True):
        if ratio > _OUTLIER:
            journal.warn(f"{names[frame]} disagrees with the other frames, and is left out.")
        elif ratio > _WEAK:
            journal.notice(f"{names[frame]} fits the other frames poorly, and counts for less.")
    return psf.isel(frame=ratios <= _OUTLIER)
