"""Finding stars and beads, and cutting them out, aligned to a fraction of a pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..model import Array

_SCALES = 0.8 * 1.35 ** np.arange(9)  # standard deviations in pixels
_MIN_SNR = 5.0  # in standard deviations of the noise
_MAX_PEAKS = 120  # in one box


@dataclass(frozen=True)
class Peaks:
    places: Array
    """(peak, 2)"""
    scales: Array
    """The standard deviation of the Gaussian that each is most like."""
    strengths: Array
    """The signal-to-noise ratio of each."""


def find_peaks(pixels: Array, known: Array, dark: float, gain: float) -> Peaks:
    """The strongest maxima, over position and scale, of a picture's differences of Gaussians.

    The noise's variance is `dark + gain * pixels`.
    """
    smooth = [
        ndimage.gaussian_filter(pixels, scale)
        for scale in _SCALES[0] / 1.16 * 1.35 ** np.arange(len(_SCALES) + 1)
    ]
    responses = -np.diff(smooth, axis=0)
    # A difference of Gaussians of ratio 1.35 passes 0.119 / σ of white noise.
    noise = np.sqrt(np.maximum(dark + gain * np.array(smooth[1:]), dark / 4 + 1e-20)) * (
        0.119 / _SCALES[:, None, None]
    )
    # Correlated noise and crowds of faint sources raise the responses' median deviation.
    noise = np.maximum(
        noise, 1.48 * np.median(np.abs(responses[:, ::3, ::3]), axis=(1, 2))[:, None, None]
    )
    maxima = (
        (responses > _MIN_SNR * noise) & (responses == ndimage.maximum_filter(responses, 3)) & known
    )
    # A hot pixel is a peak too, but its neighbours show nothing.
    around = (9 * ndimage.uniform_filter(pixels, 3) - pixels) / 8 - smooth[4]
    maxima[:3] &= around > 4.5 * np.sqrt(dark / 8)
    level, y, x = np.nonzero(maxima)
    strengths = responses[maxima] / noise[maxima]
    best = np.argsort(-strengths)[:_MAX_PEAKS]
    best = best[level[best] < len(_SCALES) - 1]
    return Peaks(np.stack([y, x], 1)[best], _SCALES[level[best]], strengths[best])


def cut_out(
    frames: Array, valid: Array, place: Array, scale: float, radius: int
) -> tuple[Array, Array, Array] | None:
    """Cut a source out of frames (frame, y, x); None if it is at the border or partly invalid.

    Gives the cut-outs less their background, their valid pixels, and that background. They are
    centred on the centroid of the frames' mean, so each frame keeps its own offset.
    """
    side = radius + 3
    if (place < side).any() or (place + side >= frames.shape[1:]).any():
        return None
    box = np.s_[:, place[0] - side : place[0] + side + 1, place[1] - side : place[1] + side + 1]
    cutouts, seen = frames[box].astype(float), valid[box]
    offsets = np.mgrid[-side : side + 1, -side : side + 1]
    distance = np.hypot(*offsets)
    if seen[:, distance <= 2 * scale].mean() < 0.97 or not seen[:, distance <= 1].all():
        return None
    background = np.median(cutouts[:, distance >= radius], axis=1)
    cutouts -= background[:, None, None]
    centre = np.zeros(2)
    for _ in range(8):
        weight = cutouts.mean(0) * np.exp(
            -np.square(offsets - centre[:, None, None]).sum(0) / (2 * scale**2)
        )
        if weight.sum() <= 0:
            return None
        centre += 1.5 * ((offsets * weight).sum((1, 2)) / weight.sum() - centre)
        if np.abs(centre).max() > 2.5:
            return None
    moved = np.stack([ndimage.shift(cutout, -centre, mode="nearest") for cutout in cutouts])
    return moved[:, 3:-3, 3:-3], seen[:, 3:-3, 3:-3], background
