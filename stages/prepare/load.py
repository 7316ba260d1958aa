"""Describing how the frames were recorded, once, for all later stages."""

import numpy as np
from pydantic import Field, PositiveFloat

from .. import journal
from ..measures.noise import measure_noise, noise_level
from ..measures.sampling import channel_groups, normalised_range, sample_blocks
from ..model import Array, Frames, Inputs, Parameters, Source, stage
from ..model.recording import NO_DATA, Recording
from ..model.steps import NoiseModel
from ..operators.boxes import spread_boxes
from ..operators.resampling import binned

_LEAST_NOISE = 3e-4  # of the range: single precision and real PSFs support no more
_JPEG_NOISE = 5  # times the noise of rounding
_COMPRESSION = 0.009  # of the range: its error is largest at edges, where noise is not measured
_SATURATION_MARGIN = 0.99  # compression and resampling leave such pixels a little below the top


class Load(Parameters):
    noise: PositiveFloat | None = Field(
        None, description="The noise's standard deviation, in the first frame's units."
    )
    noise_model: NoiseModel = Field(
        {"use": "white"}, validate_default=True, description="How the noise depends on the level."
    )


@stage("load")
def load(inputs: Inputs, settings: Load) -> Frames:
    """Open the frames lazily, and describe their recording: range, saturation and noise."""
    sources, count = inputs.sources, len(inputs.sources)
    units = np.array([_unit(source, inputs) for source in sources])
    tops = np.array([_SATURATION_MARGIN * _top(source, inputs) for source in sources])
    recording = Recording.linear(units, tops, sources[0].shape[0])
    raw = Frames(inputs, recording, np.tile(np.eye(3), (count, 1, 1)), np.arange(count))
    frames = normalised_range(raw).recorded(
        compression=np.full(count, _COMPRESSION * inputs.stated.lossy)
    )
    if settings.noise:
        sigma = np.full_like(recording.sigma, settings.noise / units[0])
        return frames.recorded(sigma=sigma, variance=sigma[..., None] ** 2)
    sigmas, variances = zip(*(_noise(raw, k, settings) for k in range(count)), strict=True)
    sigma = np.maximum(sigmas, _LEAST_NOISE / frames.recording.scale)
    journal.choose("noise", float(sigma[0].mean() * units[0]))
    return frames.recorded(sigma=sigma, variance=np.array(variances))


def _top(source: Source, inputs: Inputs) -> float:
    if source.dtype.kind in "iu":
        return float(inputs.stated.saturation or np.iinfo(source.dtype).max)
    return inputs.stated.saturation or np.inf


def _unit(source: Source, inputs: Inputs) -> float:
    first = inputs.sources[0]
    if (source.dtype.kind == "f") != (first.dtype.kind == "f"):
        # Floats have no full scale to set beside that of whole numbers.
        return _unit(first, inputs) * _typical(source) / _typical(first)
    return top if np.isfinite(top := _top(source, inputs)) else _typical(first)


def _typical(source: Source) -> float:
    blocks = [source.read(*box).astype(float).ravel() for box in spread_boxes(source.shape, 64, 3)]
    sizes = np.abs(np.concatenate(blocks))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes < NO_DATA).any() and (sizes == sizes.max()).mean() > 0.1:  # a no-data mark
        sizes = sizes[sizes < NO_DATA]
    return float(np.median(sizes)) if sizes.size else 1.0


def _noise(raw: Frames, frame: int, settings: Load) -> tuple[Array, Array]:
    """A frame's `sigma` and `variance`, for each channel."""
    value, valid = sample_blocks(raw, frame)
    valid &= value < raw.recording.ceiling(frame)[:, None, None]
    whole_numbers = raw.inputs.sources[frame].dtype.kind != "f"
    rounding = whole_numbers / raw.recording.unit[frame] / np.sqrt(12)
    sigmas, variances = [], []
    for channels in channel_groups(raw):
        blocks, seen = (a[:, channels].reshape(-1, *a.shape[2:]) for a in (value, valid))
        sigma = max(measure_noise(blocks, seen), rounding)
        if raw.inputs.stated.lossy:
            # A camera and JPEG wipe out the finest noise, but not the coarser, and add their own.
            sigma = max(sigma, _JPEG_NOISE * rounding)
            coarse = 2 * noise_level(binned(blocks, 2), binned(seen, 2) == 1)
            sigma = max(sigma, min(1.3 * coarse, 2 * sigma))
        sigmas += [sigma] * (channels.stop - channels.start)
        variances += [settings.noise_model(blocks, seen)] * (channels.stop - channels.start)
    return np.array(sigmas), np.array(variances)
