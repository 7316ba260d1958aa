"""Measuring the frames' range and noise, once, for all later stages."""

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat

from .. import journal
from ..errors import InputError
from ..frames import NO_DATA, Frames
from ..inputs import Inputs, Source
from ..ports import Array
from ..registry import Parameters, stage
from .noise import is_riddled, noise_between_gaps, noise_level
from .sampling import binned, spread_boxes

_LEAST_NOISE = 3e-4  # of the range: single precision and real PSFs support no more
_JPEG_NOISE = 5  # times the noise of rounding
_CLIP_MARGIN = 0.99  # compression and resampling leave clipped pixels a little below the top


class Load(Parameters):
    noise: PositiveFloat | None = Field(
        None, description="The noise's standard deviation, in the first frame's units."
    )


@stage("load")
def load(inputs: Inputs, settings: Load) -> Frames:
    """Open the frames lazily, and measure their range and noise on sample blocks."""
    count, channels = len(inputs.sources), inputs.sources[0].shape[0]
    calibration = xr.Dataset(
        {
            "transform": (("frame", "to", "from"), np.tile(np.eye(3), (count, 1, 1))),
            "unit": ("frame", [_unit(source, inputs) for source in inputs.sources]),
            "gamma": ("frame", np.ones(count)),
            "gain": (("frame", "c"), np.ones((count, channels))),
            "offset": (("frame", "c"), np.zeros((count, channels))),
            "clip": ("frame", [_CLIP_MARGIN * _top(source, inputs) for source in inputs.sources]),
            "noise": ("frame", np.zeros(count)),
            "usable": ("frame", np.ones(count, bool)),
        },
        {"frame": np.arange(count)},
    )
    frames = normalised(Frames(inputs, calibration))
    to_working = float(frames.calibration["gain"][0].mean() / calibration["unit"][0])
    if settings.noise:
        noise = np.full(count, settings.noise * to_working)
    else:
        noise = np.array([_noise(frames, frame) for frame in range(count)])
        journal.choose("noise", float(noise[0] / to_working))
    return frames.calibrated(noise=noise)


def normalised(frames: Frames) -> Frames:
    """Frames with no gain or offset yet, scaled alike so that the first spans about 0 to 1."""
    value, known = samples_of(frames, 0)
    if not known.any():
        name = frames.inputs.sources[0].name
        raise InputError(f"{name}: every pixel that was sampled is missing or masked.")
    seen = np.moveaxis(value, 1, 0)[:, known[:, 0]]
    seen = seen.reshape(1, -1) if frames.inputs.colour else seen
    some = seen[:, :: 1 + seen.size // 200_000]
    low, high = np.quantile(some, [0.001, 0.999], axis=1).astype(float)
    # Where a few stars are all there is, the quantiles would span only the sky.
    span = np.where(high > low, high - low, np.ptp(seen, axis=1))
    span = np.where(span > 0, span, np.where(high != 0, np.abs(high), 1))
    ones = np.ones_like(frames.calibration["gain"].values)
    return frames.calibrated(gain=ones / span, offset=-ones * low / span)


def samples_of(frames: Frames, frame: int) -> tuple[Array, Array]:
    """Values (block, c, y, x) from all over a frame, and where they are known."""
    boxes = spread_boxes(frames.inputs.sources[frame].shape, 128, 5, overlap=0.3)
    values, knowns = zip(*(frames.read(frame, *box) for box in boxes), strict=True)
    return np.stack(values), np.stack(knowns)[:, None]


def _top(source: Source, inputs: Inputs) -> float:
    if source.dtype.kind in "iu":
        return float(inputs.ceiling or np.iinfo(source.dtype).max)
    return inputs.ceiling or np.inf


def _unit(source: Source, inputs: Inputs) -> float:
    """A typical large sample, so that no choice of units overflows single precision."""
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


def _noise(frames: Frames, frame: int) -> float:
    value, known = samples_of(frames, frame)
    valid = known & (value < frames.ceiling(frame)[:, None, None])
    measured = (noise_between_gaps if is_riddled(known) else noise_level)(value, valid)
    row = frames.calibration.isel(frame=frame)
    whole_numbers = frames.inputs.sources[frame].dtype.kind != "f"
    rounding = float(row["gain"].mean() / row["unit"]) / np.sqrt(12) if whole_numbers else 0
    if frames.inputs.tone_curve:
        # A camera and JPEG wipe out the finest noise, but not the coarser, and add their own.
        rounding *= _JPEG_NOISE
        coarse = 2 * noise_level(binned(value, 2), binned(valid, 2) == 1)
        measured = max(measured, min(1.3 * coarse, 2 * max(measured, rounding)))
    return max(measured, rounding, _LEAST_NOISE)
