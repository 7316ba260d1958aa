"""Which samples are measurements of the scene. Each answer depends only on nearby pixels."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..operators.arrays import Array
from ..operators.boxes import Box, grown, relative
from ..operators.outliers import REACH, find_defects
from .inputs import Inputs
from .recording import NO_DATA, Recording

VALID, MASKED, DEFECT, ABSENT = range(4)
"""A pixel's state. ABSENT covers fill, no-data marks and transparent pixels."""
_FILL_TIPS = 6  # how far the thin tip of a wedge of fill may extend, in pixels


def states_of(
    inputs: Inputs, recording: Recording, frame: int, box: Box, planes: slice | None = None
) -> Iterator[tuple[Array, Array]]:
    """For each plane of a box on a frame's own grid: its samples (c, y, x) and their states.

    The states are (1, y, x) if all channels agree. By default only the middle plane is read.
    """
    source, masks, alpha = inputs.sources[frame], None, None
    searched = recording.sharpness[frame, :, 0] < 1
    filled = np.isfinite(recording.fill[frame]) & (recording.fill_rim[frame] >= 0)
    margin = REACH * bool((searched | filled).any())
    rows, columns = grown(box, margin, source.shape)
    inner = relative(box, (rows, columns))
    if recording.transparent[frame] and (opacity := inputs.alphas[frame]):
        alpha = opacity.read(rows, columns)
    if mask := inputs.mask:
        masks = mask.read_planes(rows, columns, planes if mask.sizes["z"] > 1 else None)
    for z, samples in enumerate(source.read_planes(rows, columns, planes)):
        states = _missing(samples, recording, frame, inputs.colour) * np.uint8(ABSENT)
        if alpha is not None:
            states[:, alpha[0] == 0] = ABSENT
        if masks is not None:
            np.maximum(states, masks[z % len(masks)] != 0, out=states)
        for c in np.flatnonzero(searched):
            _mark_defects(samples[c], states[c], recording, frame, int(c))
        if len(states) > 1 and (inputs.colour or (states == states[0]).all()):
            states = states.max(0, keepdims=True)
        yield samples[:, *inner], states[:, *inner]


def _mark_defects(
    samples: Array, states: Array, recording: Recording, frame: int, channel: int
) -> None:
    """Set the `states` (y, x) of hot and dead pixels and cosmic rays to DEFECT."""
    unit = np.result_type(samples, np.float32).type(recording.unit[frame])
    with np.errstate(over="ignore"):
        pixels = (samples / unit).astype(np.float32, copy=False)
    fill_from_nearest(pixels[None], states == VALID)
    limits = recording.sharpness[frame, channel]
    found, _ = find_defects(pixels, recording.defect_noise(frame, channel), limits)
    states[found & (states == VALID)] = DEFECT


def fill_from_nearest(pixels: Array, valid: Array) -> None:
    """Give the pixels (c, y, x) that are not valid the nearest valid one's value, in place."""
    if not valid.any():
        pixels[:] = 0
    elif not valid.all():
        # The nearest valid pixel lies in the box around the others, or on its rim.
        spans = (np.flatnonzero(~valid.all(axis)) for axis in (1, 0))
        rows, columns = (slice(max(span[0] - 1, 0), span[-1] + 2) for span in spans)
        part, gaps = pixels[:, rows, columns], ~valid[rows, columns]
        y, x = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
        part[:] = part[:, y, x]


def flat_areas(equal: Array) -> Array:
    """The areas of a mask (y, x) that are at least 3 × 3 pixels, with their thin tips."""
    body = ndimage.minimum_filter(equal, 3, mode="nearest")
    if not body.any():
        return np.asarray(body)
    return np.asarray(ndimage.binary_dilation(body, np.ones((3, 3)), _FILL_TIPS, mask=equal))


def _missing(samples: Array, recording: Recording, frame: int, colour: bool) -> Array:
    """Where samples (c, y, x) are NaN, a no-data mark, or constant fill."""
    missing = np.zeros(samples.shape, bool)
    if samples.dtype.kind == "f":
        missing |= ~(np.abs(samples) < np.float64(max(NO_DATA, 1e9 * recording.unit[frame])))
    fill, rims = recording.fill[frame], recording.fill_rim[frame].astype(int)
    if np.isnan(fill).all():
        return missing
    equal = samples == fill[:, None, None]
    for plane, same, rim in zip(
        missing, np.broadcast_to(equal.all(0), equal.shape) if colour else equal, rims, strict=True
    ):
        if same.any():
            plane |= same if rim < 0 else ndimage.maximum_filter(flat_areas(same), 2 * rim + 1)
    return missing
