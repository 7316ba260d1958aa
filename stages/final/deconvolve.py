"""The default final pass: all frames together, under a swappable prior."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from .. import journal
from ..inverse import problem
from ..model import Array, Footprint, Image, Observation, Parameters, Psfs, Window, stage
from ..model.ports import label_image
from ..model.psf_estimate import Origin
from ..model.psfs import blurs
from ..model.recording import Recording
from . import sharp_parts
from .field import across_cells, blended, by_channel
from .footprint import picture_footprint, volume_footprint, with_network
from .learned import finished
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
    learned: bool | Literal["auto"] = Field(
        False,
        description="Finish with the network; `auto` does after a blind estimate, under the "
        "default prior, for one grey or colour picture that is not photon counts.",
    )

    def uses_network(self, counts: ArrayLike, origin: ArrayLike, one_picture: bool) -> bool:
        """Whether the network finishes channels with these `counts` and PSFs of this `origin`.

        `one_picture` is a single frame, in grey or in colour. Several frames are restored too
        well for the network to improve on.
        """
        if self.learned != "auto" or not self.strength:
            return bool(self.learned and self.strength)
        as_trained = self.prior.use == "auto" and self.data_term != "poisson" and one_picture
        blind = np.isin(origin, (Origin.PARAMETRIC, Origin.SEARCHED))
        return bool(as_trained and blind.all() and not np.any(counts))

    keep_sharp: bool = Field(
        True, description="Keep the input where one frame is sharper than its estimated PSF allows."
    )

    def looks_for_sharp_parts(self, psf: Psfs, origin: ArrayLike, counts: ArrayLike) -> bool:
        """Whether the PSFs are blind estimates on one picture, and so may hold only in part."""
        blind = np.isin(origin, (Origin.PARAMETRIC, Origin.SEARCHED)).all()
        one_picture = psf.sizes["frame"] == 1 and "dz" not in psf.dims and not np.any(counts)
        return bool(self.keep_sharp and blind and one_picture and blurs(psf).any())

    def is_poisson(self, counts: ArrayLike) -> bool:
        """Whether the Poisson data term serves channels that are, or are not, photon `counts`."""
        if self.prior.has_own_loop or self.data_term == "gaussian":
            return False
        return self.data_term == "poisson" or bool(np.all(counts))

    def method(self, is_poisson: bool, strength: float) -> problem.Method:
        weight = _WEIGHT_PER_STRENGTH ** (1 - strength)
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
    needs = picture_footprint(psf, channels, recording, True in data_terms, False in data_terms)
    origin = Origin.SEARCHED if recording is None else recording.psf_origin[0]
    if settings.uses_network(counts, origin, psf.sizes["frame"] == 1 and channels in (1, 3)):
        needs = with_network(needs, psf, channels)
    if settings.looks_for_sharp_parts(psf, origin, counts):
        needs = replace(needs, halo=max(needs.halo, 8 * -(-sharp_parts.reach(psf.values) // 8)))
    return needs


@stage("deconvolve", footprint=_footprint, volumes=lambda settings: not settings.prior.has_own_loop)
def deconvolve(frames: Window, psf: Psfs, settings: Deconvolve) -> Image:
    """Remove a known blur from all frames together, under the data term that suits each channel.

    Photon counts keep their flux and their background, and get no negative light. Stacks are
    always restored as counts. The network, if it is used, then chooses for each place between
    that restoration, the input, and corrections for mild defocus. With or without it, the input
    is kept wherever an estimated PSF plainly does not hold.
    """
    learned = settings.uses_network(
        np.asarray(frames.get("counts", False)),
        np.asarray(frames.get("psf_origin", Origin.GIVEN)),
        frames.sizes["frame"] == 1 and (frames.attrs["colour"] or frames.sizes["c"] == 1),
    )
    journal.choose("learned", learned)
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
        # The network would undo a change of the regularisation, so it gets the usual one.
        method = settings.method(is_poisson, 1 if learned else settings.strength)
        return problem.deconvolve(observation, kernels, method)

    parts = by_channel(frames, psf) if settings.prior.separable else [(frames, psf)]
    restored = np.concatenate([across_cells(window, own, solve) for window, own in parts])
    origin, counts = (np.asarray(frames.get(name, 0)) for name in ("psf_origin", "counts"))
    removed: Array | float = 0
    if learned:
        restored, removed = finished(frames, psf, restored, settings.strength)
    holds: Array | float = 1
    if settings.looks_for_sharp_parts(psf, origin, counts):
        holds = 1 - sharp_parts.find(frames, psf, removed)
    if not learned:
        # Near the default only the regularisation moves; toward 0 the input takes over.
        return blended(restored, frames, psf, holds * (1 - min(settings.strength - 1, 0) ** 2))
    # The network was told how far the PSF is trusted, and has allowed for that.
    share = holds * min(settings.strength, 1)
    image = blended(restored, frames.assign(strength=1), psf, share)
    return label_image(image.values, frames, np.asarray(share * removed))
