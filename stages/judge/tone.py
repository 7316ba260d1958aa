"""Deciding whether to undo a camera's tone curve. Blur is a convolution only in linear light."""

import numpy as np
from pydantic import Field, PositiveFloat

from .. import journal
from ..blind.patch import Patch, channels_of, kernels_of
from ..blind.search import LEAST_SIDE, briefly, search
from ..errors import InputError
from ..frames import Frames
from ..kernels import extent
from ..ports import Array, Psfs, centres_of
from ..prepare.crop import cut_patches
from ..prepare.exposure import match_exposure
from ..prepare.load import normalised, samples_of
from ..prepare.sampling import box_around
from ..registry import Parameters, stage
from .evidence import disagreement, edge_gain, spectral_gain
from .signs import shows_blur

Trial = tuple[Patch, Array]
_SRGB = 2.2
_MOST_FRAMES, _WIDEST_BLUR = 3, 75
_CLEARLY = 1.2
_LEAST_EVIDENCE = 0.02
_BENEFIT_OF_DOUBT = 0.025  # in edge energy
_HINT = 0.008  # a rough estimate needs less evidence than a finished one


class Tone(Parameters):
    gamma: PositiveFloat | None = Field(
        None, description="Exponent that turns samples into light: 1 if linear, 2.2 for sRGB."
    )


@stage("tone")
def tone(frames: Frames, settings: Tone, psf: Psfs | None = None) -> Frames:
    """Work in linear light if the blur then explains the frames better.

    Only photographs are tried, and only with a rough or given `psf`. The result gets the curve
    back.
    """
    if settings.gamma or psf is None or not _may_have_a_curve(frames, psf):
        return _linearised(frames, settings.gamma or 1)
    linear = _linearised(frames, _SRGB)
    as_stored, as_light = _trial(frames, psf), _trial(linear, psf)
    if frames.inputs.tone_curve and len(frames.usable) == 1:
        better = _bears_out_the_curve(as_stored, as_light, frames.inputs.psfs is not None)
    else:
        better = _fit(*as_light) > max(_CLEARLY * _fit(*as_stored), _LEAST_EVIDENCE)
    journal.choose("gamma", _SRGB if better else 1)
    return linear if better else frames


def _may_have_a_curve(frames: Frames, psf: Psfs) -> bool:
    inputs, blur = frames.inputs, extent(psf.values, lost=0.01)
    # Who has measured a PSF mostly has an instrument's linear data.
    maybe = inputs.colour and inputs.sources[0].dtype == np.uint8 and inputs.psfs is None
    testable = 3 < blur <= _WIDEST_BLUR and min(frames.shape[1:]) >= LEAST_SIDE
    return (inputs.tone_curve or maybe) and testable


def _trial(frames: Frames, psf: Psfs) -> Trial:
    """A patch of the frames, and the kernels that suit it."""
    given = frames.inputs.psfs is not None
    centre = np.array(frames.shape[1:]) / 2 if given else centres_of(psf)[0]
    patches = cut_patches(frames, [box_around(centre, 512, frames.shape)])
    patches = patches.isel(frame=slice(_MOST_FRAMES))
    patch = channels_of(patches)[0].busiest(max(256, 4 * psf.sizes["dy"]))
    kernels = kernels_of(psf.sel(frame=patches["frame"].values), 0, centre)
    return patch, kernels if given else search(patch, kernels, briefly(levels=1), [])


def _bears_out_the_curve(as_stored: Trial, as_light: Trial, given: bool) -> bool:
    """For one frame from a camera, which surely has a curve but may have been blurred after it.

    Without a blur the curve is better left: denoising in linear light would smooth the shadows.
    """
    if edge_gain(*as_light) < edge_gain(*as_stored) - _BENEFIT_OF_DOUBT:
        return False
    return given or shows_blur(*as_light, _HINT, compressed=True)


def _fit(patch: Patch, kernels: Array) -> float:
    """How well one blur explains the frames, in a measure that no curve changes by itself."""
    if len(kernels) == 1:
        return spectral_gain(patch, kernels)
    # Frames cannot agree better than their noise: a dark patch only seems to, in linear light.
    return min(float(patch.noise.mean() / (disagreement(patch, kernels).mean() + 1e-12)), 1)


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
    old = frames.calibration
    blank = np.zeros_like(old["gain"].values)
    stored = frames.calibrated(gain=blank + 1, offset=blank)
    value, known = samples_of(stored, 0)
    seen = value[np.broadcast_to(known, value.shape)]
    _check_for_negatives(seen, frames.inputs.sources[0].name)
    linear = normalised(stored.calibrated(gamma=np.full(len(blank), gamma)))
    # One noise level must serve, so it is the one at a typical brightness.
    slopes = gamma * np.maximum(seen, 0.01) ** (gamma - 1)
    scale = np.sqrt(np.mean(slopes**2)) * linear.calibration["gain"].mean() / old["gain"][0].mean()
    linear = linear.calibrated(noise=old["noise"].values * float(scale))
    gain, offset = (linear.calibration[name].values.copy() for name in ("gain", "offset"))
    for frame in frames.usable[1:]:
        exposure = match_exposure(linear, frame, old["transform"].values[frame])
        gain[frame], offset[frame] = exposure.applied_to(gain[frame], offset[frame])
    return linear.calibrated(gain=gain, offset=offset)
