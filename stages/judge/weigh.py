"""How far estimated PSFs can be trusted, expressed as each frame's noise."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..blind.patch import channels_of, kernels_of, some_patches
from ..blind.steps import Level
from ..canvas import lay_out
from ..kernels import extent, is_point
from ..ports import Array, Patches, Psfs, centres_of
from ..registry import Parameters, stage
from .evidence import disagreement, witness

_DOUBT_ALONE = 0.009  # one frame cannot show how wrong its PSF is
_DOUBT_TOGETHER = 0.003
_HIDDEN = 2.2  # the error that the frames share is about twice the one in which they differ
_GENTLE = 0.75  # with no blur to remove, losing detail is the only risk
_GENTLE_IN_LIGHT = 0.1  # with a tone curve undone, the shadows have far less noise than the mean
_COARSE_NOISE = 3.5  # the prior would take such noise for texture
_OUTLIER, _WEAK = 2.5, 1.6  # times the median noise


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
    if len(unused := np.setdiff1d(patches["frame"], psf["frame"])):
        names = ", ".join(patches.attrs["names"][frame] for frame in unused)
        journal.notice(f"only the sharpest frames are used; these are left out: {names}.")
    patches = patches.sel(frame=psf["frame"].values)
    noise = patches["noise"].values
    if settings.doubt is not None:
        doubted = np.hypot(noise, settings.doubt)
    elif len(noise) == 1:
        gentle = _GENTLE if patches.attrs["gamma"] == 1 else _GENTLE_IN_LIGHT
        doubted = gentle * noise if is_point(psf.values).all() else np.hypot(noise, _DOUBT_ALONE)
    else:
        doubted = _doubted_together(patches, psf, grid if psf.sizes["patch"] > 1 else None)
    if settings.doubt is None and not is_point(psf.values).any() and _has_coarse_noise(patches):
        doubted = np.maximum(doubted, _COARSE_NOISE * noise)
    if psf.sizes["patch"] > 1:
        journal.notice("the blur changes across the picture, so a field of PSFs is used.")
    journal.choose("doubt", float(np.sqrt(max(np.median(doubted**2 - noise**2), 0))))
    journal.choose("psf_size", extent(psf.values, lost=0.01))
    return _without_outliers(psf.assign_coords(noise=("frame", doubted)), patches.attrs["names"])


def _has_coarse_noise(patches: Patches) -> bool:
    """Whether the finest detail is weaker than white noise of the measured level would be."""
    part = witness(channels_of(patches)[0], 1)
    level = Level(lay_out(part.value, part.known, 2), part.noise, 1, 0)
    return level.contrast < 7 * float(np.mean(part.noise**2))


def _doubted_together(patches: Patches, psf: Psfs, grid: Patches | None) -> Array:
    noise, sharp = patches["noise"].values, is_point(psf.values).all((0, 2))
    excess = np.maximum(_disagreement(patches if grid is None else grid, psf) ** 2 - noise**2, 0)
    if grid is not None:  # most comes from change within a patch, which the final pass follows
        excess /= 4
    best = witness(channels_of(patches)[0], psf.sizes["dy"]).sharpness().argmax()
    if _WEAK * np.median(excess) < excess[best] < _OUTLIER**2 * np.median(excess):
        # The sharpest frame holds detail that the model of the others lacks: the fault is theirs.
        excess = np.where(np.arange(len(noise)) == best, excess.min(), _WEAK**2 * excess[best])
    doubted = np.sqrt(noise**2 + _HIDDEN**2 * excess + _DOUBT_TOGETHER**2)
    # A frame that is taken as sharp is the yardstick, and so is each that agrees with it.
    trusted = sharp & ((excess < noise**2) | (np.arange(len(noise)) == sharp.argmax()))
    return np.asarray(np.where(trusted, _GENTLE * noise, doubted))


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
    kept = ratios <= _OUTLIER
    kept[0] = True  # it alone is sure to cover the whole picture
    for frame, ratio, keep in zip(psf["frame"].values, ratios, kept, strict=True):
        if not keep:
            journal.warn(f"{names[frame]} disagrees with the other frames, and is left out.")
        elif ratio > _WEAK:
            journal.notice(f"{names[frame]} fits the other frames poorly, and counts for less.")
    return psf.isel(frame=kept)
