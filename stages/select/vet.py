"""The check that no estimate makes a picture worse."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pydantic import Field, NonNegativeFloat

from .. import journal
from ..measures.detection import is_compact, shows_blur
from ..measures.disagreement import disagreement
from ..measures.energy import above_the_noise
from ..measures.patch import LEAST_SIDE, Patch, by_channel, channels_of, kernels_of, some_patches
from ..model import Array, Estimate, Level, Parameters, Patches, Psfs, centres_of, stage
from ..model.channels import is_compressed
from ..operators.kernels import centred, extent, normalised, points
from ..steps.h.significant import Significant, significant

Shows = Callable[[Patch, Array], bool]
_CLEARLY_WORSE = 1.25
_SPRAWL = 3  # a PSF as wide as the patch must leave the safe alternative this much further behind


class Vet(Parameters):
    min_gain: NonNegativeFloat = Field(
        0.012, description="What a blur must explain, in nats per pixel; 0 trusts any estimate."
    )


@stage("vet-psf")
def vet_psf(patches: Patches, psf: Psfs, settings: Vet, grid: Patches | None = None) -> Psfs:
    """Keep the PSFs only if they explain the frames clearly better than no blur does.

    The safe alternative takes the sharpest frame as it is, and the others as blurred copies of it.
    A field is tried on the patches of `grid`, and kept if a fifth of them speak for it.
    """
    field = psf.sizes["patch"] > 1
    shows = partial(shows_blur, min_gain=settings.min_gain, compressed=is_compressed(patches))
    if not settings.min_gain or (field and (grid is None or _support(psf, grid, shows) >= 0.2)):
        journal.choose("fallback", False)
        return psf

    def vetted(patch: Patch, channel: int) -> Array:
        kernels = kernels_of(psf, channel, centres_of(patches)[0])
        where = f" in channel {channel + 1}" if psf.sizes["c"] > 1 else ""
        if patch.side < LEAST_SIDE:
            journal.warn("the picture is too small to tell its blur, so it is only denoised.")
            return kernels
        part = patch.to_judge(kernels.shape[-1])
        sprawl = _SPRAWL * extent(kernels, lost=0.01) / part.side
        trusted = not field and _holds(patch, kernels, shows, _CLEARLY_WORSE + sprawl)
        journal.choose("fallback" + where, not trusted)
        if not trusted:
            _explain(kernels, where)
        return kernels if trusted else _safe_kernels(part, kernels.shape[-1])

    return by_channel(patches.sel(frame=psf["frame"].values), vetted)


def _support(field: Psfs, grid: Patches, shows: Shows) -> float:
    centres = centres_of(grid)
    verdicts = []
    for index in some_patches(grid, 10):
        kernels = kernels_of(field, 0, centres[index])
        # Several frames that each need a wide PSF in one model need no further test.
        agreed = len(kernels) > 1 and not any(is_compact(kernel[None]) for kernel in kernels)
        patch = channels_of(grid, index)[0]
        verdicts.append(agreed or _holds(patch, kernels, shows, _CLEARLY_WORSE))
    return float(np.mean(verdicts))


def _holds(patch: Patch, kernels: Array, shows: Shows, margin: float) -> bool:
    """Whether the sharpest frame shows its blur, or is too blurred to explain the others."""
    if shows(patch, kernels):
        return True
    if len(kernels) == 1:
        return False
    patch, kernels = above_the_noise(patch, kernels)
    safe = _safe_kernels(patch, kernels.shape[-1])
    return bool(disagreement(patch, safe).mean() > margin * disagreement(patch, kernels).mean())


def _safe_kernels(patch: Patch, size: int) -> Array:
    """What turns the sharpest frame into each of the others."""
    same = points((len(patch.value), 1), 1)
    if len(same) == 1 or (disagreement(patch, same) < _CLEARLY_WORSE * patch.noise).all():
        return same
    reference, size = patch.sharpness().argmax(), min(size + 8, patch.side // 2 | 1)
    fitted = points((len(same), 1), size)
    settings = Significant(threshold=3, curvature=0, smoothness=0, iterations=60)
    for iteration in range(3):
        canvas = patch.completed(fitted)
        estimate = Estimate(canvas.observed[reference], fitted)
        fitted = normalised(
            significant(Level(canvas, patch.noise, 1, iteration), estimate, settings)
        )
        fitted[reference] = points((1,), size)
    # Noise in the reference frame smears a mere shift a little.
    peaks = fitted.max((-2, -1), keepdims=True)
    return centred(np.where(peaks > 0.6, fitted == peaks, fitted).astype(np.float32))


def _explain(kernels: Array, where: str) -> None:
    subject = "the picture" if len(kernels) == 1 else "the sharpest frame"
    if is_compact(kernels[[np.square(kernels).sum((1, 2, 3)).argmax()]]):
        journal.notice(
            f"no clear blur was found{where}, so {subject} is only denoised. "
            "If it is blurred, more frames can help."
        )
    else:
        journal.warn(
            f"no estimate of the blur{where} could be trusted, so {subject} is only denoised. "
            "It may be sharp already; if not, more frames or --psf-size can help."
        )
