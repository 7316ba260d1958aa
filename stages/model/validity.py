"""Which samples never passed through the lens. Each answer depends only on the pixels near it."""

import numpy as np
from scipy import ndimage

from ..operators.arrays import Array
from ..operators.boxes import Box
from ..operators.outliers import REACH, find_defects
from .inputs import Inputs
from .recording import NO_DATA, Recording

VALID, MASKED, DEFECT, ABSENT = range(4)
"""A pixel's state. The last covers fill, no-data marks and transparent pixels."""
_FILL_TIPS = 6  # pixels by which a wedge's tip may reach beyond its body


def states_of(inputs: Inputs, recording: Recording, frame: int, box: Box) -> tuple[Array, Array]:
    """A frame's samples (c, y, x) in a box of its own grid, and their states: (1 or c, y, x)."""
    source, searched = inputs.sources[frame], recording.sharpness[frame, :, 0] < 1
    filled = np.isfinite(recording.fill[frame]) & (recording.fill_rim[frame] >= 0)
    margin = REACH * bool((searched | filled).any())
    wide = [
        slice(max(s.start - margin, 0), min(s.stop + margin, n))
        for s, n in zip(box, source.shape[1:], strict=True)
    ]
    samples = source.read(*wide)
    missing = _missing(samples, recording, frame, inputs.colour)
    if recording.transparent[frame] and (alpha := inputs.alphas[frame]):
        missing |= alpha.read(*wide) == 0
    states = missing * np.uint8(ABSENT)
    if mask := inputs.mask:
        ends = (
            slice(min(s.start, n), min(s.stop, n))
            for s, n in zip(wide, mask.shape[1:], strict=True)
        )
        ignored = mask.read(*ends) != 0
        corner = states[:, : ignored.shape[1], : ignored.shape[2]]
        np.maximum(corner, ignored, out=corner)
    for c in np.flatnonzero(searched):
        with np.errstate(over="ignore"):
            pixels = (
                samples[c] / np.result_type(samples, np.float32).type(recording.unit[frame])
            ).astype(np.float32, copy=False)
        fill_from_nearest(pixels[None], states[c] == VALID)
        found, _ = find_defects(
            pixels, recording.defect_noise(frame, int(c)), recording.sharpness[frame, c]
        )
        states[c][found & (states[c] == VALID)] = DEFECT
    if len(states) > 1 and (inputs.colour or (states == states[0]).all()):
        states = states.max(0, keepdims=True)
    rows, columns = (
        slice(s.start - w.start, s.stop - w.start) for s, w in zip(box, wide, strict=True)
    )
    return samples[:, rows, columns], states[:, rows, columns]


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
    """The parts of a mask (y, x) that hold a square of 3 pixels, with their tips."""
    body = ndimage.minimum_filter(equal, 3, mode="nearest")
    if not body.any():
        return np.asarray(body)
    return np.asarray(ndimage.binary_dilation(body, np.ones((3, 3)), _FILL_TIPS, mask=equal))


def _missing(samples: Array, recording: Recording, frame: int, colour: bool) -> Array:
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
