"""The coarse-to-fine alternation on a fixed support, which the blind published methods share."""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveInt

from .. import journal
from ..errors import InputError
from ..estimate.pyramid import Alternation, coarse_to_fine, pyramid_scales
from ..model import (
    Array,
    Constraint,
    Level,
    Patches,
    Psfs,
    centres_of,
    label_psfs,
    stage,
)
from ..operators.kernels import normalised, odd, points
from ..operators.resampling import downscaled, rescaled_kernels
from .sroubek2012 import multichannel_matrix


class Alternate(Alternation):
    psf_size: PositiveInt = Field(31, description="The support of the PSFs.")
    levels: PositiveInt | None = Field(None, description="Levels of the √2 pyramid, at most.")
    coarsest: int = Field(5, ge=3, description="The support at the coarsest level.")
    start: Literal["delta", "stripe", "box"] = Field("delta", description="The first PSFs.")
    per_channel: bool = Field(False, description="Give red, green and blue a PSF each.")


@stage("alternate", per_patch=True)
def alternate(patches: Patches, settings: Alternate, constraint: Constraint | None = None) -> Psfs:
    """Estimate PSFs of a given support by alternating a u-step and an h-step, coarse to fine."""
    value, known = patches["value"].values[0], patches["known"].values[0]
    size = odd(settings.psf_size)
    if 2 * size > min(value.shape[-2:]):
        raise InputError(
            f"a PSF of {size} px cannot be estimated on {value.shape[-1]} × {value.shape[-2]} px. "
            "Give a --psf-size of at most half the shorter side."
        )
    if constraint is not None and odd(constraint.attrs["psf_size"]) != size:
        raise InputError(
            f"the constraint is built for a psf_size of {constraint.attrs['psf_size']}, "
            f"but the PSFs for {size}. Set both with --psf-size."
        )
    separate = settings.per_channel or not patches.attrs["colour"]
    scales = pyramid_scales(size, settings.coarsest, settings.levels)
    supports = [max(odd(size * scale - 0.5), 3) for scale in scales]

    def level_at(index: int, scale: float, kernels: Array) -> tuple[Level, Array]:
        canvas, matrix = downscaled(value, known, scale, supports[index]), None
        if constraint is not None and scale == 1:
            matrix = constraint.values[0]
        elif constraint is not None:
            grey, seen = canvas.crop(canvas.observed).mean(1), canvas.crop(canvas.known)
            matrix = multichannel_matrix(grey, seen, supports[index])
        if index:
            kernels = rescaled_kernels(kernels, scale / scales[index - 1], supports[index])
        return Level(canvas, patches["noise"].values * scale, scale, index, matrix), kernels

    start = _first_kernels(value, value.shape[1] if separate else 1, supports[0], settings)
    kernels, changes = coarse_to_fine(scales, level_at, start, settings, carry_latent=True)
    journal.trace("change of the PSFs", changes)
    return label_psfs(kernels[None], centres_of(patches), patches["frame"].values)


def _first_kernels(value: Array, channels: int, support: int, settings: Alternate) -> Array:
    """The kernels (frame, c, dy, dx) that the coarsest level starts from."""
    kernels = points((len(value), channels), support)
    middle, near = support // 2, slice(support // 2 - 1, support // 2 + 2)
    if settings.start == "box":
        kernels[..., near, near] = 1
    elif settings.start == "stripe":
        for kernel, frame in zip(kernels, value, strict=True):
            # Blur runs along the direction in which the frame changes least.
            vertical = np.diff(frame, axis=-2).std() < np.diff(frame, axis=-1).std()
            kernel[(slice(None), near, middle) if vertical else (slice(None), middle, near)] = 1
    return normalised(kernels)
