"""Where a restoration fails to explain the frames, so that the model is wrong there.

An error in the PSF leaves a misfit in proportion to the scene's contrast. At a lamp's streak it is
far above the noise, and rings over the whole neighbourhood unless those pixels count for less.
"""

import numpy as np
from scipy import ndimage

from ..model import Array
from ..operators.canvas import Canvas

_SIDE, _DETAIL = 7, 5  # pixels: the neighbourhood, and the scale of the detail that is at stake
_CHANCE = 1.7  # times its variance: noise hardly ever reaches this over a neighbourhood
_USUAL = 0.7  # of the model error's variance, which is left all over
_HIDDEN = 25  # the restoration has turned most of an error into ringing, and shows only the rest


def excess_misfit(canvas: Canvas, predicted: Array, of_noise: Array, of_model: Array) -> Array:
    """(frame, y, x): the variance of the error beyond those of the noise and of the model.

    It is at most that of the frame's own detail: a frame cannot be more wrong than that.
    """
    allowed = (_CHANCE * of_noise + _USUAL * of_model).astype(np.float32)
    excess = _local_power(predicted - canvas.observed, canvas.known) - allowed
    if (excess <= 0).all():
        return np.zeros(excess.shape, np.float32)
    detail = canvas.observed - ndimage.uniform_filter(canvas.observed, _DETAIL, axes=(2, 3))
    return np.asarray(np.minimum(_HIDDEN * excess.clip(0), _local_power(detail, canvas.known)))


def _local_power(frames: Array, known: Array) -> Array:
    squares = np.square(frames).mean(1) * known
    return np.asarray(ndimage.uniform_filter(squares, _SIDE, axes=(1, 2)))
