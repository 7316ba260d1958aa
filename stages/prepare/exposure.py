"""Matching one frame's brightness to the first frame's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..model import Array, Frames
from ..operators.boxes import spread_boxes
from ..operators.resampling import binned

_CELLS = 24  # along a block's side
_OVERLAPPING = 28  # local means that count as one independent sample
_SIGNIFICANT = 4  # standard errors


@dataclass(frozen=True)
class Exposure:
    """`gain * value + offset`, by channel, matches the first frame."""

    gain: Array
    offset: Array
    likeness: float
    """The correlation of the two frames' local means, at least; near 1 if neither has contrast."""


def exposed(frames: Frames, frame: int, match: Exposure) -> Frames:
    """The frames with a match laid on top of one frame's response."""
    scale, black = frames.recording.scale.copy(), frames.recording.black.copy()
    scale[frame], black[frame] = scale[frame] * match.gain, black[frame] * match.gain + match.offset
    return frames.recorded(scale=scale, black=black)


def match_exposure(frames: Frames, frame: int, transform: Array) -> Exposure:
    """Compare local means, which blur hardly changes. An offset is fitted only if it is clear."""
    reference, moving = _local_means(frames, frame, transform)
    channels = frames.shape[0]
    if reference.shape[1] < 4:
        return Exposure(np.ones(channels), np.zeros(channels), float(reference.shape[1] > 0))
    black = frames.recording.black[0]
    gain, offset = np.transpose(
        [_fit_line(*row) for row in zip(moving, reference, black, strict=True)]
    )
    a, b = (means.mean(0) - means.mean() for means in (reference, moving))
    floor = float(frames.recording.noise[0].mean() / 4) ** 2
    likeness = (np.mean(a * b) + floor) / np.sqrt(
        (np.mean(a * a) + floor) * (np.mean(b * b) + floor)
    )
    # A warp can match a few means by chance, so one standard error of Fisher's z is taken off.
    error = max(len(a) / _OVERLAPPING - 3, 1) ** -0.5
    likeness = np.tanh(np.arctanh(np.clip(likeness, 0, 0.9999)) - error)
    return Exposure(gain, offset, float(likeness if b.any() or not a.any() else 0))


def _local_means(frames: Frames, frame: int, transform: Array) -> tuple[Array, Array]:
    """(c, place) for both frames, where both are known and, if possible, neither is clipped."""
    ceilings = np.stack([frames.recording.ceiling(0), frames.recording.ceiling(frame)])
    means, covered, clear = [], [], []
    for box in spread_boxes(frames.shape, 384, 3, overlap=0.5):
        (a, known_a), (b, known_b) = frames.read(0, *box), frames.read(frame, *box, transform)
        factor = max(1, min(a.shape[1:]) // _CELLS)
        pair = np.stack([a, b])
        clipped = (pair >= ceilings[..., None, None]).any((0, 1))
        weight = _well_covered(binned(known_a & known_b, factor)).astype(float)
        share = ndimage.gaussian_filter(weight, 1.5, mode="constant")
        sums = ndimage.gaussian_filter(
            binned(pair, factor) * weight, (0, 0, 1.5, 1.5), mode="constant"
        )
        means.append((sums / np.maximum(share, 1e-6)).reshape(2, len(a), -1))
        covered.append(share.ravel() > 0.8 * max(share.max(), 0.1))
        clear.append(ndimage.gaussian_filter(binned(clipped, factor), 1.5).ravel() < 0.002)
    good, unclipped = np.concatenate(covered), np.concatenate(clear)
    if (good & unclipped).sum() > 0.1 * good.sum():
        good &= unclipped
    reference, moving = np.concatenate(means, axis=2)[..., good]
    return reference, moving


def _well_covered(cover: Array) -> Array:
    """The cells that are nearly whole or, if gaps are scattered all over, not nearly empty."""
    whole, touched = cover > 0.9, cover > 0
    return touched if touched.mean() > 0.5 and 2 * whole.sum() < touched.sum() else whole


def _fit_line(moving: Array, reference: Array, black: float) -> tuple[float, float]:
    """A pure gain, or else a pure offset, unless the slope clearly differs from both."""
    level, target = moving.mean(), reference.mean()
    slope = reference.std() / max(moving.std(), 1e-9)
    residual = np.std(reference - slope * moving) / max(moving.std(), 1e-9)
    tolerance = _SIGNIFICANT * residual / np.sqrt(len(moving) / _OVERLAPPING) + 0.005
    ratio = (target - black) / (level - black) if abs(level - black) > 1e-6 else 1.0
    simple = [gain for gain in (ratio, 1.0) if gain > 0 and abs(gain - slope) <= tolerance]
    gain = (simple or [slope if moving.std() > 1e-6 and slope > 0 else 1.0])[0]
    return float(gain), float(target - gain * level)
