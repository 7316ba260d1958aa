"""The sensor's noise, from what the user gives, what the file states, and the picture itself."""

import math

import numpy as np
from pydantic import Field, PositiveFloat

from .. import journal
from ..errors import InputError
from ..model import Array, Frames, Inputs, Parameters
from ..model.inputs import Stated
from ..model.sampling import channel_groups, sample_blocks, sample_boxes
from ..model.steps import NoiseModel
from ..noise.measurement import measure
from .exposure_range import background_and_top, holds_counts

ByChannel = float | list[float] | None
_AGREEMENT = 2  # a stated gain is dropped if the picture's is this many times larger or smaller


class Sensor(Parameters):
    noise: PositiveFloat | None = Field(
        None, description="The noise's standard deviation, if it is the same at every level."
    )
    noise_model: NoiseModel = Field(
        {"use": "photon"}, validate_default=True, description="How the noise depends on the level."
    )
    gain: ByChannel = Field(
        None, description="Samples for each photon: the slope of variance against level."
    )
    intercept: ByChannel = Field(None, description="That line's variance at the sample 0.")
    offset: ByChannel = Field(None, description="The sample of no light.")
    read_noise: ByChannel = Field(None, description="The noise's standard deviation with no light.")
    background: ByChannel = Field(
        None, description="The sample of the background, if it is the same everywhere."
    )


def is_photograph(inputs: Inputs) -> bool:
    """Whether the samples are made to be looked at, rather than measured."""
    stated = inputs.stated
    return (
        stated.lossy
        or stated.response_curve
        or stated.demosaiced
        or (inputs.colour and inputs.sources[0].dtype == np.uint8)
    )


def by_channel_of(value: ByChannel, name: str, frames: Frames) -> Array:
    """(c): a parameter's values, or NaN."""
    values = np.atleast_1d(np.nan if value is None else value).astype(float)
    if len(values) not in (1, frames.shape[0]):
        raise InputError(f'"{name}" has {len(values)} values for {frames.shape[0]} channels.')
    if name in ("gain", "read_noise") and (values < 0).any():
        raise InputError(f'"{name}" cannot be negative.')
    return np.broadcast_to(values, frames.shape[0])


def measure_sensor(raw: Frames, settings: Sensor) -> Frames:
    """Add the noise, `counts` and `background` to a recording that has no scale yet."""
    unit = raw.recording.unit
    names = "gain", "intercept", "offset", "read_noise", "background"
    given = {name: by_channel_of(getattr(settings, name), name, raw) for name in names}
    raw = raw.recorded(background=given["background"] * (unit / unit[0])[:, None])
    if settings.noise:
        even = np.full_like(raw.recording.sigma, settings.noise / unit[0])
        return raw.recorded(sigma=even, variance=even[..., None] ** 2)
    noises, variances, counted, records = [], [], [], []
    for frame in raw.usable:
        value, valid = sample_blocks(raw, frame)
        valid &= value < raw.recording.ceiling(frame)[:, None, None]
        origins = np.array([[span.start for span in box] for box in sample_boxes(raw, frame)])
        step = (raw.inputs.sources[frame].dtype.kind != "f") / unit[frame]
        for channels in channel_groups(raw):
            blocks, seen = value[:, channels], valid[:, channels]
            noise = measure(blocks, seen, origins, step, settings.noise_model)
            levels = background_and_top(np.concatenate(blocks), np.concatenate(seen))
            for c in range(channels.start, channels.stop):
                own = {name: float(values[c]) for name, values in given.items()}
                line, facts = _reconciled(
                    noise.variance, levels[0], own, raw.inputs.stated, unit[0]
                )
                noises.append(noise)
                variances.append(line)
                records.append(facts)
                # A line that was scaled up to a plateau is too unsure to show few photons.
                finest = line * noise.spectrum[-1]
                counted.append(
                    own["gain"] > 0
                    or (not is_photograph(raw.inputs) and holds_counts(levels, finest))
                )
    for name in names:
        first = [facts[name] for facts in records[: raw.shape[0]]]
        if np.isfinite(first).any():
            journal.choose(name, first)
    shape = raw.recording.sigma.shape
    return raw.recorded(
        sigma=np.reshape([noise.sigma for noise in noises], shape),
        spectrum=np.reshape([noise.spectrum for noise in noises], (*shape, -1)),
        sure_share=np.reshape([noise.sure_share for noise in noises], shape),
        edge_error=np.reshape([noise.edge_error for noise in noises], shape).mean(1),
        variance=np.reshape(variances, (*shape, -1)),
        counts=np.reshape(counted, shape),
    )


def _reconciled(
    measured: Array, dark: float, given: dict[str, float], stated: Stated, unit: float
) -> tuple[Array, dict[str, float]]:
    """The variance's polynomial under what is given or stated, and the sensor's figures in samples.

    The intercept is read_noise² − gain · offset, so either of those two gives the other.
    """
    variance = np.pad(measured, (0, max(2 - len(measured), 0)))
    intercept, gain = variance[0] * unit**2, variance[1] * unit
    dark *= unit
    at_dark = intercept + gain * dark
    # Programs also write an amplifier's setting as the gain, and stacking changes the true one.
    fits = stated.gain and (1 / _AGREEMENT < gain / stated.gain < _AGREEMENT if gain else False)
    from_file = {
        "gain": stated.gain if fits else None,
        "offset": stated.offset,
        "read_noise": stated.read_noise if fits else None,
    }
    facts = given | {
        name: value
        for name, value in from_file.items()
        if value is not None and np.isnan(given[name])
    }
    if np.isfinite(facts["gain"]):
        gain = facts["gain"]
    intercept = at_dark - gain * dark
    if np.isfinite(given["intercept"]):
        intercept = given["intercept"]
    elif np.isfinite(given["read_noise"] + facts["offset"]):
        intercept = given["read_noise"] ** 2 - gain * facts["offset"]
    if np.isnan(facts["read_noise"]):
        facts["read_noise"] = (
            math.sqrt(max(intercept + gain * facts["offset"], 0))
            if np.isfinite(facts["offset"])
            else np.nan
        )
    elif np.isnan(facts["offset"]) and gain:
        facts["offset"] = (facts["read_noise"] ** 2 - intercept) / gain
    variance[:2] = intercept / unit**2, gain / unit
    background = given["background"] if np.isfinite(given["background"]) else dark
    return variance, facts | {"gain": gain, "intercept": intercept, "background": background}
