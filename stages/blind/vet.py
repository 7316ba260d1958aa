"""The check that no estimate makes a picture worse."""

from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..ports import Array, Patches, Psfs, centres_of
from ..registry import Parameters, stage
from .evidence import disagreement, edge_energy, spectral_cost, witness
from .kernels import centred, extent, points, pruned
from .patch import Patch, by_channel, channels_of, kernels_of, some_patches
from .search import LEAST_SIDE
from .significant import Significant, significant
from .steps import Estimate, Level

_EDGES = 0.06  # the weight of the edges' evidence beside the spectrum's
_CLEARLY_WORSE = 1.25
_SOFTNESS = 5  # an estimate this small is the softness that sharp pictures have too


class Vet(Parameters):
    evidence: NonNegativeFloat = Field(
        0.012, description="What a blur must explain, in nats per pixel; 0 trusts any estimate."
    )


@stage("vet-psf")
def vet_psf(patches: Patches, psf: Psfs, settings: Vet, grid: Patches | None = None) -> Psfs:
    """Keep the PSFs only if they explain the frames clearly better than no blur does.

    The safe alternative takes the sharpest frame as it is, and the others as blurred copies of it.
    A field is tried on the patches of `grid`, and kept if a third of them speak for it.
    """
    if psf.sizes["patch"] > 1 and (grid is None or _support_for(psf, grid, settings) >= 1 / 3):
        journal.choose("fallback", False)
        return psf

    def vetted(patch: Patch, channel: int) -> Array:
        kernels = kernels_of(psf, channel, centres_of(patches)[0])
        where = f" in channel {channel + 1}" if psf.sizes["c"] > 1 else ""
        if patch.side < LEAST_SIDE:
            journal.warn("the picture is too small to tell its blur, so it is only denoised.")
            return kernels
        safe = _safe_alternative(witness(patch, kernels.shape[-1]), kernels, settings)
        journal.choose("fallback" + where, safe is not None)
        if safe is None:
            return kernels
        _explain(kernels, where)
        return safe

    return by_channel(patches, vetted)


def _support_for(field: Psfs, grid: Patches, settings: Vet) -> float:
    centres = centres_of(grid)
    verdicts = [
        _safe_alternative(channels_of(grid, i)[0], kernels_of(field, 0, centres[i]), settings)
        is None
        for i in some_patches(grid, 9)
    ]
    return float(np.mean(verdicts))


def _safe_alternative(patch: Patch, kernels: Array, settings: Vet) -> Array | None:
    """Kernels that leave the sharpest frame alone, or None if the estimate beats them."""
    if not settings.evidence:
        return None
    size, sharpest = kernels.shape[-1], _sharpest(kernels)
    one = slice(sharpest, sharpest + 1)
    alone = replace(patch, value=patch.value[one], known=patch.known[one], noise=patch.noise[one])
    blurred, unblurred = (
        spectral_cost(alone, rival, size) + _EDGES * edge_energy(alone, rival)
        for rival in (centred(kernels[one]), points((1, 1), 1))
    )
    if unblurred - blurred > settings.evidence:
        return None
    if len(kernels) == 1:
        return points((1, 1), 1)
    safe = _relative_kernels(patch, kernels, sharpest)
    misfit, safe_misfit = (disagreement(patch, rival).mean() for rival in (kernels, safe))
    sprawl = extent(kernels, lost=0.01) / patch.side
    return None if safe_misfit > (_CLEARLY_WORSE + 3 * sprawl) * misfit else centred(safe)


def _sharpest(kernels: Array) -> int:
    return int(np.square(kernels).sum((1, 2, 3)).argmax())


def _relative_kernels(patch: Patch, kernels: Array, reference: int) -> Array:
    """What turns one frame into each of the others."""
    size = min(kernels.shape[-1] + 8, patch.side // 2 | 1)
    fitted = points(kernels.shape[:2], size)
    for turn in range(3):
        canvas = patch.completed(fitted)
        estimate = Estimate(canvas.observed[reference], fitted)
        settings = Significant(curvature=0, smoothness=0, iterations=60)
        fitted = pruned(significant(Level(canvas, patch.noise, 1, turn), estimate, settings), 0)
        fitted[reference] = points((1,), size)
    # Noise in the reference frame smears a mere shift a little.
    peaks = fitted.max((-2, -1), keepdims=True)
    return np.where(peaks > 0.6, fitted == peaks, fitted).astype(np.float32)


def _explain(kernels: Array, where: str) -> None:
    sharpest = centred(kernels[[_sharpest(kernels)]])
    subject = "the picture" if len(kernels) == 1 else "the sharpest frame"
    if extent(sharpest, lost=0.05) <= _SOFTNESS:
        journal.notice(f"{subject} looks sharp already{where}, so it is only denoised.")
    else:
        journal.warn(
            f"no estimate of the blur{where} could be trusted, so {subject} is only denoised. "
            "It may be sharp already; if not, more frames or --psf-size can help."
        )
