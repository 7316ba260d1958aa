"""Reading parts of the frames: patches, sample blocks and overviews."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage

from ..errors import InputError
from ..operators.arrays import Array
from ..operators.boxes import Box, centre_of, spread_boxes
from ..operators.resampling import binned
from .frames import Frames
from .ports import PATCHES, Patches

SINGLE_FRAME_ERROR = 0.009
"""The usual error of a blind estimate, as a share of the range. One frame cannot show its own."""
_JPEG_SHARE = 0.5
_STRIP_PIXELS = 1 << 21
_RIM = 11  # the side of the dilation of saturated areas


def overview(frames: Frames, frame: int, box: Box, factor: int) -> tuple[Array, Array]:
    """A frame's grey values in `box`, binned, and where they are known. It is read in strips."""
    rows, columns = box
    height = factor * max(1, _STRIP_PIXELS // (factor * (columns.stop - columns.start)))
    values, knowns = [], []
    for top in range(rows.start, rows.stop - factor + 1, height):
        value, known = frames.read(frame, slice(top, min(top + height, rows.stop)), columns)
        values.append(binned(value, factor).mean(0))
        knowns.append(
            np.ones(values[-1].shape, bool) if known.all() else binned(known, factor) > 0.5
        )
    return np.concatenate(values), np.concatenate(knowns)


def sample_boxes(frames: Frames, frame: int) -> list[Box]:
    """The places, all over a frame, at which its recording is measured."""
    return spread_boxes(frames.inputs.sources[frame].shape, 128, 5, overlap=0.3)


def sample_blocks(frames: Frames, frame: int) -> tuple[Array, Array]:
    """The values (block, c, y, x) in `sample_boxes`, and which of them are valid."""
    boxes = sample_boxes(frames, frame)
    blocks = (np.broadcast_arrays(*frames.read_own(frame, *box)) for box in boxes)
    values, valid = zip(*blocks, strict=True)
    return np.stack(values), np.stack(valid)


def cut_patches(frames: Frames, boxes: list[Box], grey: bool = True) -> Patches:
    """Read boxes of one size, with saturated pixels marked as unknown."""
    frames, values, valid, lit = with_noise_for_estimates(frames), [], [], []
    for box in boxes:
        window = frames.window(*box)
        value, ceiling = window["value"].values, window["ceiling"].values
        saturated = _with_rims(value >= ceiling[..., None, None], frames.inputs.colour)
        valid.append(window["valid"].values & ~saturated)
        lit.append((window["valid"].values & saturated).any(1))
        values.append(value)
    value, seen, noise = np.stack(values), np.stack(valid), window["channel_noise"].values
    if grey and frames.inputs.colour:
        value, seen, noise = value.mean(2, keepdims=True), seen[:, :, :1], noise[:, :1]
    centres = np.array([centre_of(box) for box in boxes])
    return xr.Dataset(
        {
            "value": (PATCHES.dims, value),
            "valid": (PATCHES.dims, seen),
            "known": (("patch", "frame", "y", "x"), seen.all(2)),
            "saturated": (("patch", "frame", "y", "x"), np.stack(lit)),
            "noise": window["noise"],
            "channel_noise": (("frame", "c"), noise),
            "spectrum": (("frame", "frequency"), frames.recording.spectrum[frames.usable].mean(1)),
            "fluorescence": ("c", _may_be_fluorescence(frames)[: value.shape[2]]),
            "edge_error": ("frame", frames.recording.edge_error[frames.usable]),
        },
        {"patch_y": ("patch", centres[:, 0]), "patch_x": ("patch", centres[:, 1])},
        window.attrs | {"names": [source.name for source in frames.inputs.sources]},
    )


def with_noise_for_estimates(frames: Frames) -> Frames:
    """The frames with only so much coloured noise as exceeds the error of a blind estimate.

    Searches allow for that error already, and counting it twice hides the fine detail by which they
    find the PSF. Photon counts have no such allowance. A JPEG's fine detail is partly not the
    scene's, so it keeps a fixed share of its plateau.
    """
    inputs, recording = frames.inputs, frames.recording
    if inputs.psfs is not None:
        return frames
    if inputs.stated.lossy:
        return replace(frames, recording=recording.with_noise_below(_JPEG_SHARE * recording.noise))
    # Several frames measure such noise themselves, by how they disagree, so more is left to them.
    allowed = SINGLE_FRAME_ERROR * min(len(inputs.sources), 2)
    beyond = np.sqrt(np.maximum(recording.noise**2 - allowed**2 * ~recording.counts, 0))
    edge_error = recording.edge_error * (recording.edge_error > allowed)
    return replace(frames, recording=recording.with_noise_below(beyond)).recorded(
        edge_error=edge_error
    )


def _may_be_fluorescence(frames: Frames) -> Array:
    """(c): whether a channel is photon counts, or grey, linear and ruled by photon noise."""
    stated, (dark, gain) = frames.inputs.stated, frames.recording.noise_line(0)
    is_measured = not (frames.inputs.colour or stated.lossy or stated.response_curve)
    return np.asarray(frames.recording.counts[0] | (is_measured & (gain > dark)))


def _with_rims(saturated: Array, colour: bool) -> Array:
    """Saturated pixels (frame, c, y, x), with a rim around larger areas, where lamps glare."""
    if colour:  # A channel that is saturated all over is constant, and must not hide the others.
        blank = np.asarray(saturated.all((2, 3), keepdims=True))
        saturated = np.asarray((saturated & ~blank).any(1) | blank.all(1))[:, None]
    if not saturated.any():
        return saturated
    areas = ndimage.minimum_filter(saturated, 2, axes=(2, 3))
    return np.asarray(saturated | ndimage.maximum_filter(areas, _RIM, axes=(2, 3)))


def normalised_range(frames: Frames) -> Frames:
    """Set the frames' scale and black level, all alike, so that the first spans about 0 to 1."""
    value, valid = sample_blocks(frames, 0)
    if not valid.any():
        name = frames.inputs.sources[0].name
        raise InputError(f"{name}: every pixel that was sampled is missing or masked.")
    scale, black = frames.recording.scale.copy(), frames.recording.black.copy()
    for channels in channel_groups(frames):
        seen = value[:, channels].swapaxes(0, 1)[valid[:, channels].swapaxes(0, 1)]
        if seen.size:
            low, high = np.quantile(seen[:: 1 + seen.size // 200_000], [0.001, 0.999]).tolist()
            # Where a few stars are all there is, the quantiles would span only the sky.
            span = (high - low) or float(np.ptp(seen)) or abs(high) or 1
            scale[:, channels], black[:, channels] = 1 / span, -low / span
    return frames.recorded(scale=scale, black=black)


def channel_groups(frames: Frames) -> list[slice]:
    """The channels that share a range and a sensor: red, green and blue, or else each alone."""
    step = frames.shape[0] if frames.inputs.colour else 1
    return [slice(c, c + step) for c in range(0, frames.shape[0], step)]
