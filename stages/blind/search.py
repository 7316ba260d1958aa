"""Alternating minimisation that finds the blur's extent as it goes."""

import numpy as np
from pydantic import Field, PositiveInt

from .. import journal
from ..kernels import centred, centroid, extent, odd, points
from ..ports import Array, Patches, Psfs, centres_of
from ..registry import stage
from . import pyramid
from .alternate import Alternation, take_turns
from .patch import Patch, by_channel, kernels_of
from .steps import Estimate, Level

LEAST_SIDE = 24
"""A smaller picture holds too little to tell its blur."""
_COARSEST_SIDE = 44
_COARSEST_SCALE = 1 / 16
_FIRST_SUPPORT = 7
_MARGIN = 3  # the room that a PSF has to grow at each level
_BLURS_PER_SIDE = 6
_LARGEST_WORKED = 135  # a wider blur leaves no detail that a finer level could use


class Search(Alternation):
    psf_size: PositiveInt | None = Field(None, description="The blur's extent, at most.")
    levels: PositiveInt | None = Field(None, description="Levels of the √2 pyramid, at most.")
    room: PositiveInt = Field(
        45, description="A blur of this extent has room at the coarse levels, found yet or not."
    )
    focus: int = Field(
        256, ge=32, description="Each level works on its busiest part of this side, or six blurs."
    )


@stage("search-psf", per_patch=True)
def search_psf(patches: Patches, settings: Search, start: Psfs | None = None) -> Psfs:
    """Estimate PSFs coarse to fine, on a support that grows and shrinks with them.

    The search begins with no blur, or with `start`.
    """
    changes: list[float] = []
    start = None if start is None else start.sel(frame=patches["frame"].values)

    def estimate(patch: Patch, channel: int) -> Array:
        first = None if start is None else kernels_of(start, channel, centres_of(patches)[0])
        return search(patch, first, settings, changes)

    psf = by_channel(patches, estimate)
    journal.trace("change of the PSFs", changes)
    return psf


def search(patch: Patch, start: Array | None, settings: Search, changes: list[float]) -> Array:
    """Kernels (frame, 1, dy, dx) for one channel."""
    kernels = points((len(patch.value), 1), 1) if start is None else start
    if patch.side < LEAST_SIDE or not patch.known.any():
        return kernels
    coarsest = max(_COARSEST_SIDE, round(patch.side * _COARSEST_SCALE))
    if settings.psf_size:
        coarsest = max(coarsest, round(patch.side * 4 / settings.psf_size))
    previous = 1.0
    for index, scale in enumerate(pyramid.scales(patch.side, coarsest, settings.levels)):
        needed = extent(kernels, lost=0.003) * scale / previous + 2 * _MARGIN
        if start is None or index:
            needed = max(
                needed, min(settings.room * scale, 3.7 * settings.room**0.5), _FIRST_SUPPORT
            )
        most = min(patch.side / 2.5, (settings.psf_size or np.inf) + 2 * _MARGIN) * scale
        support = max(odd(min(needed, most)), 3)
        ratio, previous = scale / previous, scale
        kernels = pyramid.rescaled_kernels(kernels, ratio, support, _anchor(kernels, ratio))
        if support > _LARGEST_WORKED:
            continue
        part = patch.busiest(round(max(settings.focus, _BLURS_PER_SIDE * support) / scale))
        canvas = pyramid.shrunk(part.value, part.known, scale, support)
        level = Level(canvas, patch.noise * scale, scale, index)
        if level.drowned:
            continue
        estimate = Estimate(canvas.observed.mean(0), kernels)
        kernels = take_turns(level, estimate, settings, changes).kernels
    return centred(kernels)


def briefly(levels: int) -> Search:
    """Settings for a quick look at where a start leads."""
    u_step = {"use": "salient-edges", "cost": 0.004, "decay": 1.5}
    steps = {"u_step": u_step, "h_step": {"use": "significant"}}
    return Search.model_validate(steps | {"levels": levels, "turns": 3, "prune": 0.02})


def _anchor(kernels: Array, ratio: float) -> Array:
    """The point to put at the origin: the frames' mean centroid, near the first's own phase.

    The first frame's centroid then falls on a whole pixel, so the result is not moved.
    """
    centroids = centroid(kernels)[:, 0]
    return np.asarray(centroids[0] + np.round((centroids.mean(0) - centroids[0]) * ratio) / ratio)
