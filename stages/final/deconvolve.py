"""The default final pass: all frames together, under a swappable prior."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from .. import journal
from ..inverse import problem
from ..model import Array, Footprint, Image, Observation, Parameters, Psfs, Window, stage
from ..model.ports import label_image
from ..model.recording import Recording
from .field import across_cells, blended, by_channel
from .footprint import picture_footprint, volume_footprint
from .prior_step import PriorStep

_WEIGHT_PER_STRENGTH = 4  # one unit of strength divides the regularisation by this
_AS_COUNTS = (
    "the samples are restored as photon counts over a background. "
    "For an ordinary picture, add --set image.data_term=gaussian."
)
_OWN_LOOP = (
    "the samples are photon counts, but the prior runs its own loop, so their noise is taken as "
    "Gaussian."
)


class Counts(Parameters):
    weight: PositiveFloat = Field(default=1, description="Multiplies the prior's weight.")
    iterations: PositiveInt | None = Field(
        default=None, description="By default, from the PSF's width."
    )


class Deconvolve(Parameters):
    prior: PriorStep = Field(
        {"use": "auto"}, validate_default=True, description="What sharp pictures look like."
    )
    strength: float = Field(
        1, ge=0, le=2, description="0 gives the input, 1 suits the noise, and more is sharper."
    )
    data_term: Literal["auto", "gaussian", "poisson"] = Field(
        "auto", description="By default Poisson for photon counts and stacks, and else Gaussian."
    )
    counts: Counts = Field(Counts(), description="The `weight` and `iterations` for photon counts.")
    saturation_iterations: NonNegativeInt = Field(
        50, description="Iterations around saturated pixels; 0 takes them as they are."
    )
    robust: bool = Field(
        True, description="Solve again with less weight where one frame's estimated PSF fits badly."
    )

    def is_poisson(self, counts: ArrayLike) -> bool:
        """Whether the Poisson data term serves channels that are, or are not, photon `counts`."""
        if self.prior.has_own_loop or self.data_term == "gaussian":
            return False
        return self.data_term == "poisson" or bool(np.all(counts))

    def method(self, is_poisson: bool) -> problem.Method:
        weight = _WEIGHT_PER_STRENGTH ** (1 - self.strength)
        return problem.Method(
            self.prior.prior,
            # For Gaussian noise a prior's weight multiplies the standard deviation.
            weight * self.counts.weight if is_poisson else weight**0.5,
            self.counts.iterations,
            self.saturation_iterations,
            self.robust,
            self.prior.solve if self.prior.has_own_loop else None,
            effort=weight**-0.5,
        )


def _footprint(
    psf: Psfs, channels: int, settings: Deconvolve, recording: Recording | None = None
) -> Footprint:
    if "dz" in psf.dims:
        return volume_footprint(psf, channels)
    counts = [False] if recording is None else recording.counts[0]
    data_terms = {settings.is_poisson(each) for each in counts}
    return picture_footprint(psf, channels, recording, True in data_terms, False in data_terms)


@stage("deconvolve", footprint=_footprint, volumes=lambda settings: not settings.prior.has_own_loop)
def deconvolve(frames: Window, psf: Psfs, settings: Deconvolve) -> Image:
    """Remove a known blur from all frames together, under the data term that suits each channel.

    Photon counts keep their flux and their background, and get no negative light. Stacks are
    always restored as counts.
    """
    value = frames["value"].values
    if (value[..., :1, :] == value.flat[0]).all() and (value == value.flat[0]).all():
        return label_image(value[0], frames)  # the blank around a slide's tissue

    def solve(window: Window, kernels: Array) -> Array:
        counts = np.all(window.get("counts", False))
        is_poisson = settings.is_poisson(counts or "z" in window.dims)
        journal.choose("data_term", "poisson" if is_poisson else "gaussian")
        if is_poisson and "z" not in window.dims:
            journal.notice(_AS_COUNTS)
        elif counts and settings.prior.has_own_loop:
            journal.notice(_OWN_LOOP)
        if "z" in window.dims and not is_poisson:  # the limit of counts with no gain
            window, is_poisson = window.drop_vars(["gain", "dark_variance"]), True
        observation = Observation.of(window, is_poisson)
        return problem.deconvolve(observation, kernels, settings.method(is_poisson))

    parts = by_channel(frames, psf) if settings.prior.separable else [(frames, psf)]
    restored = np.concatenate([across_cells(window, own, solve) for window, own in parts])
    # Near the default only the regularisation moves; toward 0 the input takes over.
    return blended(restored, frames, 1 - min(settings.strength - 1, 0) ** 2)
