"""Alternating minimisation that finds the blur's extent as it goes."""

import numpy as np
from pydantic import Field, PositiveInt

from .. import journal
from ..model import Array, Level, Patches, Psfs, centres_of, stage
from ..model.patch import MIN_SIDE, Patch, by_channel, kernels_of
from ..model.psf_estimate import Origin, PsfEstimate
from ..model.steps import HStep, UStep
from ..operators.kernels import centroid, extent, odd, points
from ..operators.resampling import downscaled, rescaled_kernels
from .pyramid import Alternation, coarse_to_fine, pyramid_scales

_REFERENCE_SIDE = 704  # larger patches hold no longer blurs, so they start at the same scale
_FIRST_SUPPORT = 7  # the least side of a kernel, in a level's pixels
_MARGIN = 3  # the room that a PSF has to grow at each level
_BLURS_PER_SIDE = 6  # a level's window is at least this many supports wide
_MAX_SUPPORT = 135  # a wider blur leaves no detail that a finer level could use


class Search(Alternation):
    psf_size: PositiveInt | None = Field(None, description="The blur's extent, at most.")
    levels: PositiveInt | None = Field(None, description="Levels of the √2 pyramid, at most.")
    coarsest: int = Field(
        44, ge=16, description="The patch's side at the first level; less suits longer motion blur."
    )
    coarse_support: PositiveInt = Field(
        45,
        description="The coarse levels' support holds a blur of this extent at full size.",
    )
    window: int = Field(
        256,
        ge=32,
        description="Each level works on a square of this side, or of six supports.",
    )
    use_saturated: bool = Field(
        False, description="Keep saturated pixels in the fit, since a lamp's streak shows the PSF."
    )


class ShortSearch(Search):
    u_step: UStep = Field(
        {"use": "salient-edges", "weight": 0.004, "decay": 1.5},
        validate_default=True,
        description="Finds the sharp picture.",
    )
    h_step: HStep = Field(
        {"use": "significant"}, validate_default=True, description="Finds the PSFs."
    )
    iterations: PositiveInt = Field(3, description="Alternations at each level, at most.")
    prune: float = Field(
        0.02, ge=0, lt=1, description="Drop values under this fraction of the peak, and islands."
    )


@stage("search-psf", per_patch=True)
def search_psf(patches: Patches, settings: Search, start: Psfs | None = None) -> PsfEstimate:
    """Estimate PSFs coarse to fine, on a support that grows and shrinks with them.

    The search begins with no blur, or with `start`.
    """
    changes: list[float] = []
    if settings.use_saturated and "saturated" in patches:
        patches = patches.assign(valid=patches["valid"] | patches["saturated"])
    start = None if start is None else start.sel(frame=patches["frame"].values)

    def estimate(patch: Patch, channel: int) -> Array:
        first = None if start is None else kernels_of(start, channel, centres_of(patches)[0])
        kernels, own = _search(patch, first, settings)
        changes.extend(own)
        return kernels

    psf = by_channel(patches, estimate)
    journal.trace("change of the PSFs", changes)
    return PsfEstimate.of(psf, Origin.SEARCHED)


@stage("short-search", role="refit")
def short_search(patch: Patch, start: Array, settings: ShortSearch) -> Array:
    """Run a few iterations of `search-psf`, from a start that is nearly right."""
    return _search(patch, start, settings)[0]


def _search(patch: Patch, start: Array | None, settings: Search) -> tuple[Array, list[float]]:
    """Kernels (frame, 1, dy, dx) for one channel, and their change in each iteration."""
    first = points((len(patch.value), 1), 1) if start is None else start
    if patch.side < MIN_SIDE or not patch.known.any():
        return first, []
    coarsest = round(settings.coarsest * max(patch.side / _REFERENCE_SIDE, 1))
    if settings.psf_size:
        coarsest = max(coarsest, round(patch.side * 4 / settings.psf_size))
    scales = pyramid_scales(patch.side, coarsest, settings.levels)

    def level_at(index: int, scale: float, kernels: Array) -> tuple[Level | None, Array]:
        """The frames at one scale, or None to skip it, and the kernels resampled to that scale."""
        ratio = scale / (scales[index - 1] if index else 1)
        needed = extent(kernels, lost=0.003) * ratio + 2 * _MARGIN
        if start is None or index:
            coarse = min(settings.coarse_support * scale, 3.7 * settings.coarse_support**0.5)
            needed = max(needed, coarse, _FIRST_SUPPORT)
        limit = min(patch.side / 2.5, (settings.psf_size or np.inf) + 2 * _MARGIN) * scale
        support = max(odd(min(needed, limit)), 3)
        kernels = rescaled_kernels(kernels, ratio, support, _origin(kernels, ratio))
        if support > _MAX_SUPPORT:
            return None, kernels
        part = patch.busiest(round(max(settings.window, _BLURS_PER_SIDE * support) / scale))
        level = Level(
            downscaled(part.value, part.known, scale, support), patch.noise * scale, scale, index
        )
        return None if level.below_noise else level, kernels

    return coarse_to_fine(scales, level_at, first, settings)


def _origin(kernels: Array, ratio: float) -> Array:
    """The offset to put at the origin: the frames' mean centroid, to the nearest whole pixel.

    Whole pixels are counted from the first frame's centroid, so that the result is not shifted.
    """
    centroids = centroid(kernels)[:, 0]
    return np.asarray(centroids[0] + np.round((centroids.mean(0) - centroids[0]) * ratio) / ratio)
