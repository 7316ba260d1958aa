"""The final pass: all frames together, under a swappable prior."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt

from .. import journal
from ..data_terms.least_squares import GAP, DataTerm, reach_of
from ..data_terms.saturation import desaturated
from ..model import Array, Footprint, Image, Parameters, Psfs, Step, Window, label_image, stage
from ..model.recording import Recording
from ..operators.kernels import extent, is_point
from ..priors.sparse_dct import SparseDct
from ..volumes.footprint import volume_footprint
from .anchor import anchored, anchored_counts
from .counts import Counts, counts_halo, restore_counts
from .field import across_channels, across_field, by_channel, halo_for

_AS_COUNTS = (
    "the samples are restored as photon counts over a background. "
    "For an ordinary picture, add --set image.data_term=gaussian."
)
# Graphs that version 1.0 printed state the second.
_DEFAULT_PRIORS = [SparseDct.model_validate(given) for given in ({}, {"iterations": 6})]


class Prior(Step):
    """Gives the sharp picture (c, y, x) on the data term's canvas.

    If its settings are `separable`, each channel comes alone, with its own noise and gaps.
    """

    role = "prior"

    def __call__(self, data: DataTerm) -> Array:
        return np.asarray(self.run(data))


class Deconvolve(Parameters):
    prior: Prior = Field(
        {"use": "sparse-dct"}, validate_default=True, description="What sharp pictures look like."
    )
    data_term: Literal["auto", "gaussian", "poisson"] = Field(
        "auto",
        description="By default Poisson for photon counts, unless `prior` is changed: "
        "only the Gaussian one uses that.",
    )
    counts: Counts = Field(Counts(), description="The `weight` and `iterations` for photon counts.")
    saturation_iterations: NonNegativeInt = Field(
        50, description="Iterations around saturated pixels; 0 takes them as they are."
    )
    forgiving: bool = Field(
        True, description="Solve again with less weight where one frame's estimated PSF fits badly."
    )


def _is_poisson(counts: ArrayLike, settings: Deconvolve) -> bool:
    if settings.data_term != "auto":
        return settings.data_term == "poisson"
    return bool(counts) and settings.prior.settings in _DEFAULT_PRIORS


def _footprint(
    psf: Psfs, channels: int, settings: Deconvolve, recording: Recording | None = None
) -> Footprint:
    if "dz" in psf.dims:
        return volume_footprint(psf, channels)
    frames, halo = psf.sizes["frame"], halo_for(psf)
    counts = np.zeros(1, bool) if recording is None else recording.counts[0]
    if _is_poisson(counts.any(), settings):
        halo = max(halo, counts_halo(psf))
    if (
        recording is not None
        and psf.sizes["patch"] == 1
        and not _is_poisson(counts.all(), settings)
    ):
        error = np.hypot(recording.noise.min(1), recording.error)[psf["frame"].values]
        halo = max(halo, reach_of(psf.values[0], error))
    return Footprint(
        8 * -(-halo // 8), psf.sizes["dy"] + GAP, 60 + 30 * frames + channels * (30 + 28 * frames)
    )


@stage("deconvolve", footprint=_footprint, volumes=lambda settings: _is_poisson(True, settings))
def deconvolve(frames: Window, psf: Psfs, settings: Deconvolve) -> Image:
    """Remove a known blur from all frames together, under the data term that suits each channel.

    Photon counts keep their flux and their background, and get no negative light. Volumes are
    always restored as counts.
    """
    value = frames["value"].values
    if (value[..., :1, :] == value.flat[0]).all() and (value == value.flat[0]).all():
        return label_image(value[0], frames)  # the blank around a slide's tissue
    if "dz" in psf.dims:
        journal.choose("data_term", "poisson")
        volumes = (
            restore_counts(part, own.values[0], settings.counts)
            for part, own in by_channel(frames, psf)
        )
        return label_image(np.concatenate(list(volumes)), frames)

    def solve(window: Window, kernels: Array) -> Array:
        counts = _is_poisson(np.asarray(window.get("counts", False)).all(), settings)
        journal.choose("data_term", "poisson" if counts else "gaussian")
        if counts:
            journal.notice(_AS_COUNTS)
            restored = restore_counts(window, kernels, settings.counts)
            alone = len(kernels) == 1 and extent(kernels) == 1
            return (
                anchored_counts(restored, window) if alone and "sure_noise" in window else restored
            )
        value = desaturated(window, kernels, settings.saturation_iterations)
        data = DataTerm(window.assign(value=window["value"].copy(data=value)), kernels)
        restored = settings.prior(data)
        # Several frames have shown their errors already, by how they disagree.
        unsure = len(kernels) == 1 and np.any(window.get("model_error", 0))
        if settings.forgiving and unsure and data.doubt(restored, window):
            restored = settings.prior(data)
        if len(sharp := np.flatnonzero(is_point(kernels).all(1))) and "sure_noise" in window:
            sigma = float(window["sure_noise"][sharp[0]])
            restored = anchored(restored, data, kernels, sharp, sigma)
        return data.canvas.crop(restored)

    separable = getattr(settings.prior.settings, "separable", False)
    return (across_channels if separable else across_field)(frames, psf, solve)
