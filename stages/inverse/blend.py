"""Moving a restoration back toward the input."""

import numpy as np
from scipy import ndimage

from ..model import Array, Observation
from ..operators.kernels import centroid, is_point
from .gaussian import relative_variance

_WINDOW = 15  # the side of the squares over which a difference is measured


def toward_input(restored: Array, frame: Array, share: Array) -> Array:
    """`restored`, moved by `share` of the way to `frame`."""
    return np.asarray(restored + share.astype(np.float32) * (frame - restored))


def keep_sharp_texture(restored: Array, observation: Observation, kernels: Array) -> Array:
    """Give back the fine texture that a prior took for noise, if any frame is sharp.

    Where the result differs from that frame by more than its noise, the two are mixed as
    independent estimates would be. A second sharp frame shows how much of the difference is noise.
    """
    sharp = np.flatnonzero(is_point(kernels).all(1))
    if not len(sharp):
        return restored
    noise, first = observation.noise, sharp[0]
    frame, known = _aligned(observation, kernels, first)
    if noise.is_poisson:
        variance = noise.variance(restored)[first]
    else:
        dark, gain = relative_variance(observation, blurred=False)
        level = np.maximum((restored + frame) / 2, observation.zero)
        variance = noise.sigma[first].mean() ** 2 * (dark + gain * level)

    def distance(other: Array, known: Array) -> Array:
        """The local mean squared difference from the sharp frame, in variances of the noise."""
        squares = (np.square(frame - other) / variance).mean(0) * known
        return np.asarray(ndimage.uniform_filter(squares, _WINDOW))

    noise_share = noise.sure_share[first].mean() ** 2
    if len(sharp) > 1:
        second, also_known = _aligned(observation, kernels, sharp[1])
        noise_share = np.maximum(noise_share, distance(second, known & also_known) / 2)
    # The share of the difference that is not noise is texture.
    texture = 1 - 1 / np.maximum(distance(restored, known) / noise_share, 1)
    return toward_input(restored, frame, texture * known)


def _aligned(observation: Observation, kernels: Array, frame: int) -> tuple[Array, Array]:
    """A sharp frame and its known pixels, with the shift that its PSF states undone."""
    samples, known = observation.samples[frame], observation.known[frame]
    shift = -centroid(kernels[frame, 0]).round()
    if not shift.any():
        return samples, known
    return ndimage.shift(samples, (0, *shift), order=0), ndimage.shift(known, shift, order=0)
