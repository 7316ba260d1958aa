"""Describing how the frames were recorded, once, for all later stages."""

from itertools import product

import numpy as np
from pydantic import Field

from .. import journal
from ..model import Frames, Inputs, Source, stage
from ..model.recording import NO_DATA, Recording
from ..model.sampling import channel_groups, normalised_range, sample_blocks
from ..operators.boxes import spread_boxes
from .bad_pixels import find_fill, sharpness_limits
from .exposure_range import find_saturation
from .sensor import ByChannel, Sensor, by_channel_of, is_photograph, measure_sensor

_MIN_NOISE = 3e-4  # of the range: single precision and real PSFs support no more
_SATURATION_MARGIN = 0.99  # compression and resampling leave such pixels a little below the top


class Load(Sensor):
    saturation: ByChannel = Field(None, description="The sample at which the sensor saturates.")
    bad_pixels: bool = Field(
        True, description="Leave out defects, constant fill, transparent pixels and no-data values."
    )


@stage("load", volumes=True)
def load(inputs: Inputs, settings: Load) -> Frames:
    """Open the frames lazily, and describe their recording: valid pixels, noise and range.

    All values are in the first frame's units, and a list gives one for each channel.
    """
    count = len(inputs.sources)
    recording = inputs.measured or _measured(inputs.montage(), settings).recording
    return Frames(inputs, recording, np.tile(np.eye(3), (count, 1, 1)), np.arange(count))


def _measured(inputs: Inputs, settings: Load) -> Frames:
    """The frames with their fill, saturation, noise, defect limits and range measured."""
    sources, count, channels = inputs.sources, len(inputs.sources), inputs.sources[0].shape[0]
    units = np.array([_unit(source, inputs) for source in sources])
    recording = Recording.linear(units, np.array([_top(s, inputs) for s in sources]), channels)
    raw = Frames(inputs, recording, np.tile(np.eye(3), (count, 1, 1)), np.arange(count))
    if settings.bad_pixels:
        raw = _without_fill(raw)
    raw = measure_sensor(_with_saturation(raw, settings), settings)
    if settings.bad_pixels and not (inputs.stated.lossy or inputs.stated.demosaiced):
        raw = _without_defects(raw)
    frames = normalised_range(raw)
    sigma = raw.recording.sigma
    if not settings.noise:
        sigma = np.maximum(sigma, _MIN_NOISE / frames.recording.scale)
        journal.choose("noise", float(sigma[0].mean() * units[0]))
        if (spectrum := raw.recording.spectrum[0].mean(0)).min() < 1:
            journal.choose("noise_spectrum", spectrum.round(3).tolist())
    edge_error = raw.recording.edge_error * frames.recording.scale.mean(1)
    return frames.recorded(sigma=sigma, edge_error=edge_error)


def _without_fill(raw: Frames) -> Frames:
    """Record the value that marks missing pixels, and whether transparent ones are missing."""
    inputs, recording = raw.inputs, raw.recording
    fill, rim, transparent = (
        recording.fill.copy(),
        recording.fill_rim.copy(),
        recording.transparent.copy(),
    )
    for frame, alpha in enumerate(inputs.alphas):
        # Some programs write a fourth channel of zeros, and mean nothing by it.
        transparent[frame] = alpha is not None and any(
            alpha.read(*box).any() for box in spread_boxes(alpha.shape, 256, 5, overlap=0.5)
        )
    if inputs.stated.no_data is not None:
        fill[:], rim[:] = inputs.stated.no_data, -1
    elif not inputs.stated.lossy:  # compression leaves no edge of a fill exact
        for (frame, source), channels in product(enumerate(inputs.sources), channel_groups(raw)):
            if found := find_fill(source, channels):
                fill[frame, channels], rim[frame, channels] = found
    if np.isfinite(fill[0]).any():
        journal.choose("fill", fill[0].tolist())
    return raw.recorded(fill=fill, fill_rim=rim, transparent=transparent)


def _with_saturation(raw: Frames, settings: Load) -> Frames:
    """Record the saturation level: as given, or else where many samples share the largest value."""
    top, unit = raw.recording.saturation.copy(), raw.recording.unit
    if settings.saturation is not None:
        top = by_channel_of(settings.saturation, "saturation", raw) * (unit / unit[0])[:, None]
    elif not is_photograph(raw.inputs):
        for frame in raw.usable:
            top[frame] = np.minimum(top[frame], find_saturation(raw, frame))
    # In a constant picture all samples share the largest value, but none is saturated.
    value, valid = sample_blocks(raw, 0)
    lowest = np.where(valid, value, np.inf).min((0, 2, 3)) * unit[:, None]
    found = (top < raw.recording.saturation) & (settings.saturation is None)
    top = np.where(found & (top * _SATURATION_MARGIN <= lowest), raw.recording.saturation, top)
    journal.choose("saturation", top[0].tolist())
    return raw.recorded(
        saturation=top - (1 - _SATURATION_MARGIN) * np.where(np.isfinite(top), np.abs(top), 0)
    )


def _without_defects(raw: Frames) -> Frames:
    """Record the limits by which each window tells hot pixels and cosmic rays from the scene."""
    limits, psfs = raw.recording.sharpness.copy(), raw.inputs.psfs
    for frame in raw.usable:
        blocks, valid = sample_blocks(raw, frame)
        for c in range(raw.shape[0]):
            kernels = None if psfs is None else psfs.values[:, frame, c % psfs.sizes["c"]]
            limits[frame, c] = sharpness_limits(
                blocks[:, c],
                valid[:, c],
                raw.recording.defect_noise(frame, c),
                kernels,
                raw.recording.counts[0, c],
            )
    return raw.recorded(sharpness=limits)


def _top(source: Source, inputs: Inputs) -> float:
    """The largest sample that the file allows."""
    if source.dtype.kind in "iu":
        return float(inputs.stated.saturation or np.iinfo(source.dtype).max)
    return inputs.stated.saturation or np.inf


def _unit(source: Source, inputs: Inputs) -> float:
    """The sample by which a frame is divided: full scale, or a typical value for floats."""
    first = inputs.sources[0]
    if (source.dtype.kind == "f") != (first.dtype.kind == "f"):
        # Floats have no full scale to set beside that of whole numbers.
        return _unit(first, inputs) * _typical(source) / _typical(first)
    return top if np.isfinite(top := _top(source, inputs)) else _typical(first)


def _typical(source: Source) -> float:
    """The median magnitude of the samples that are neither zero nor missing."""
    blocks = [source.read(*box).astype(float).ravel() for box in spread_boxes(source.shape, 64, 3)]
    sizes = np.abs(np.concatenate(blocks))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes < NO_DATA).any() and (sizes == sizes.max()).mean() > 0.1:  # a no-data mark
        sizes = sizes[sizes < NO_DATA]
    return float(np.median(sizes)) if sizes.size else 1.0
