"""PSNR at the best shift, since a blind method cannot know where the scene lay."""

from itertools import product

import numpy as np
from scipy import fft, ndimage

NEIGHBOURS = np.array([-1, 0, 1])


def decibels(mean_square: float) -> float:
    return float(-10 * np.log10(max(mean_square, 1e-10)))


def psnr(picture: np.ndarray, truth: np.ndarray, border: int = 15, fit_tone: bool = False) -> float:
    """The best score over shifts in quarter pixels, for a peak of 1 and without the border.

    `fit_tone` allows one gain and one offset, for a reference that was exposed differently.
    """
    if picture.shape != truth.shape:
        raise ValueError(f"a picture of {picture.shape} cannot be scored against {truth.shape}")
    picture, truth = np.atleast_3d(picture, truth)
    reach = 2 * border
    shift = _nearest_shift(picture.mean(axis=2), truth.mean(axis=2), reach)
    padded = np.pad(picture, [(reach + 1, reach + 1)] * 2 + [(0, 0)], mode="edge")
    target = truth[border:-border, border:-border]
    height, width = target.shape[:2]
    tops, lefts = (reach + 1 + border + offset + NEIGHBOURS for offset in shift)
    copies = [padded[y : y + height, x : x + width] for y, x in product(tops, lefts)]

    # Each bilinear shift is a mix of these nine copies, so their products give every error.
    rows = np.array([*copies, target], float).reshape(10, -1)
    if fit_tone:
        rows -= rows.mean(axis=1, keepdims=True)
    products = rows @ rows.T / target.size
    shares = np.maximum(1 - abs(np.linspace(-1, 1, 9)[:, None] - NEIGHBOURS), 0)
    mixes = np.kron(shares, shares)
    own = np.sum(mixes @ products[:9, :9] * mixes, axis=1)
    common = mixes @ products[:9, 9]
    gain = common / np.maximum(own, 1e-12) if fit_tone else 1
    return decibels(np.min(gain**2 * own - 2 * gain * common + products[9, 9]))


def _nearest_shift(picture: np.ndarray, truth: np.ndarray, reach: int) -> np.ndarray:
    window = np.sqrt(np.hanning(truth.shape[0])[:, None] * np.hanning(truth.shape[1]))

    def detail_spectrum(plane: np.ndarray) -> np.ndarray:
        return fft.rfft2(window * (plane - ndimage.gaussian_filter(plane, 16)))

    correlation = fft.irfft2(detail_spectrum(picture) * detail_spectrum(truth).conj(), truth.shape)
    lags = np.arange(-reach, reach + 1)
    near = correlation.take(lags, 0, mode="wrap").take(lags, 1, mode="wrap")
    return lags[list(np.unravel_index(near.argmax(), near.shape))]
