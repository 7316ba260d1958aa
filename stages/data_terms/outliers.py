"""Lower weights for the pixels that a restoration fails to explain.

An error in the PSF leaves a residual in proportion to the scene's contrast. At a lamp's streak it
is far above the noise, and rings over the whole neighbourhood unless those pixels count for less.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..model import Array, Observation

_WINDOW, _DETAIL = 7, 5  # pixels: the side over which power is measured, and the scale of detail
_NOISE_MARGIN = 1.7  # times its variance: noise hardly ever reaches this over such a window
_USUAL_ERROR = 0.7  # the share of the model error's variance that remains in any residual
_UNDERSTATED = 25  # a restoration turns most of an error into ringing, and leaves only the rest
_THRESHOLD, _DILATION = 4, 31  # the outlier threshold in variances, and the side of its dilation
_MAX_WEIGHT = 0.8  # a weight that is nearer to 1 is not worth imputing the pixel


def reweight_outliers(observation: Observation, predicted: Array) -> Observation | None:
    """The observation with weights σ² / (σ² + excess) around outliers; None if there are none."""
    excess = _excess_variance(observation, predicted)
    variance = (observation.noise.total**2).astype(np.float32)[:, None, None]
    if not (outliers := excess > _THRESHOLD * variance).any():
        return None
    weights = variance / (variance + excess)
    lowered = ndimage.maximum_filter(outliers, _DILATION, axes=(1, 2)) & (weights < _MAX_WEIGHT)
    return replace(observation, weights=observation.weights * np.where(lowered, weights, 1))


def _excess_variance(observation: Observation, predicted: Array) -> Array:
    """(frame, y, x): the variance of the error beyond the noise and the usual model error.

    It is at most that of the frame's own detail, since a frame cannot be more wrong than that.
    """
    noise, samples, known = observation.noise, observation.samples, observation.known
    # Highlights are noisier than the quiet parts on which `sigma` was measured.
    of_noise = np.maximum(noise.sigma.mean(1) ** 2, (noise.dark + noise.gain * predicted).mean(1))
    allowed = _NOISE_MARGIN * of_noise + _USUAL_ERROR * noise.model_error.mean(1) ** 2
    excess = np.maximum(_local_power(predicted - samples, known) - allowed, 0)
    if not excess.any():
        return np.asarray(excess)
    detail = samples - ndimage.uniform_filter(samples, _DETAIL, axes=(2, 3))
    return np.asarray(np.minimum(_UNDERSTATED * excess, _local_power(detail, known)))


def _local_power(frames: Array, known: Array) -> Array:
    squares = np.square(frames).mean(1) * known
    return np.asarray(ndimage.uniform_filter(squares, _WINDOW, axes=(1, 2)))
