"""Deciding whether to undo a camera's tone curve. Blur is a convolution only in linear light."""

import numpy as np
from pydantic import Field, PositiveFloat

from .. import journal
from ..errors import InputError
from ..model import Array, Frames, Parameters, Psfs, centres_of, stage
from ..model.patch import MIN_SIDE, Patch, channels_of, kernels_of
from ..model.sampling import cut_patches, normalised_range, sample_blocks
from ..model.steps import Refit
from ..operators.boxes import box_around
from ..operators.kernels import extent
from ..scores.disagreement import disagreement
from ..scores.edge_energy import edge_gain
from ..scores.spectrum import spectral_gain
from .exposure import exposed, match_exposure

Trial = tuple[Patch, Array]
_SRGB = 2.2
_MOST_FRAMES, _WIDEST_BLUR = 3, 75
_CLEARLY = 1.2
_NO_WORSE, _CLOSER = 0.97, 1.1
_LEAST_FIT = 0.02
_ALLOWED_LOSS = 0.025  # in edge energy


class Tone(Parameters):
    gamma: PositiveFloat | None = Field(
        None, description="Exponent that turns samples into light: 1 if linear, 2.2 for sRGB."
    )
    refit: Refit = Field(
        {"use": "short-search", "levels": 1},
        validate_default=True,
        description="Fits the rough PSF again under each curve.",
    )


@stage("tone")
def tone(frames: Frames, settings: Tone, psf: Psfs | None = None) -> Frames:
    """Work in linear light if the blur then explains the frames better.

    Only photographs are tried, and only with a rough or given `psf`. The result gets the curve
    back.
    """
    if settings.gamma or psf is None or not _may_have_a_curve(frames, psf):
        return _linearised(frames, settings.gamma or 1)
    gamma = frames.inputs.stated.gamma or _SRGB
    linear = _linearised(frames, gamma)
    as_stored, as_light = (_trial(each, psf, settings.refit) for each in (frames, linear))
    # A camera surely has a curve, but the picture may have been blurred after it.
    expected = frames.inputs.stated.response_curve
    if len(frames.usable) > 1:
        lead = _unexplained(*as_stored) / _unexplained(*as_light)
        better = lead > (_NO_WORSE if expected else _CLOSER)
    elif expected:
        better = edge_gain(*as_light) >= edge_gain(*as_stored) - _ALLOWED_LOSS
    else:
        better = spectral_gain(*as_light) > max(_CLEARLY * spectral_gain(*as_stored), _LEAST_FIT)
    journal.choose("gamma", gamma if better else 1)
    return linear if better else frames


def _may_have_a_curve(frames: Frames, psf: Psfs) -> bool:
    inputs, blur = frames.inputs, extent(psf.values, lost=0.01)
    # Who has measured a PSF mostly has an instrument's linear data.
    maybe = inputs.colour and inputs.sources[0].dtype == np.uint8 and inputs.psfs is None
    testable = 3 < blur <= _WIDEST_BLUR and min(frames.shape[1:]) >= MIN_SIDE
    return (inputs.stated.response_curve or maybe) and inputs.stated.gamma != 1 and testable


def _trial(frames: Frames, psf: Psfs, refit: Refit) -> Trial:
    """A patch of the frames, and the kernels that suit it."""
    given = frames.inputs.psfs is not None
    centre = np.array(frames.shape[1:]) / 2 if given else centres_of(psf)[0]
    patches = cut_patches(frames, [box_around(centre, 512, frames.shape)])
    patches = patches.isel(frame=slice(_MOST_FRAMES))
    patch = channels_of(patches)[0].busiest(max(256, 4 * psf.sizes["dy"]))
    kernels = kernels_of(psf.sel(frame=patches["frame"].values), 0, centre)
    return patch, kernels if given else refit(patch, kernels)


def _unexplained(patch: Patch, kernels: Array) -> float:
    """The share of the frames' difference that their blurs leave; no curve changes it by itself."""
    alike = np.broadcast_to(kernels[:1], kernels.shape)
    left, whole = (disagreement(patch, each).mean() + 1e-12 for each in (kernels, alike))
    return float(left / whole)


def _check_for_negatives(samples: Array, name: str) -> None:
    """A tone curve starts at zero, so whatever lies below is lost."""
    share = float(np.mean(samples < 0))
    fault = f"{name}: {share:.1%} of the samples are negative, and a gamma turns them into 0."
    if share > 0.5:
        raise InputError(f"{fault} Such data is linear already: leave gamma unset.")
    if share > 0.001:
        journal.warn(fault)


def _linearised(frames: Frames, gamma: float) -> Frames:
    if gamma == 1:
        return frames
    blank = np.zeros_like(frames.recording.scale)
    stored, slopes = frames.recorded(scale=blank + 1, black=blank), np.ones(len(blank))
    for frame in frames.usable:
        value, valid = sample_blocks(stored, frame)
        if frame == 0:
            _check_for_negatives(value[valid], frames.inputs.sources[0].name)
        slopes[frame] = gamma * np.sqrt(np.mean(np.maximum(value[valid], 0.01) ** (2 * gamma - 2)))
    linear = normalised_range(
        stored.recorded(gamma=np.full(len(blank), gamma), slope=slopes, counts=blank < 0)
    )
    for frame in frames.usable[1:]:
        linear = exposed(linear, frame, match_exposure(linear, frame, frames.transforms[frame]))
    return linear
