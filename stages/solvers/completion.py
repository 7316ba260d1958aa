"""Filling in what a frame would have shown where it is unknown.

An FFT solver needs every pixel of the canvas. Any value that the blur could not have produced
rings far into the picture, so unknown pixels get their most likely value under a Gaussian model.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ..operators.arrays import Array, Shape
from ..operators.blur import Blur
from ..operators.canvas import Canvas
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward
from .toeplitz import solve_toeplitz

_SLOPE = 0.15  # the assumed standard deviation of a sharp picture's gradient
_SETTLED = 1  # deviation of the noise
_LEAST_ERROR = 0.003  # an estimated blur is never exact, however low the noise
_TYPICAL_RESPONSE = np.float32(0.3)  # of the misfit to one pixel's move, for a preconditioner


class Tether(NamedTuple):
    measured: Array
    """(frame, c, y, x): the values that the pixels had."""
    pull: Array
    """(frame, y, x): the noise's variance over that of a pixel's further error; 0 in holes."""


def smoothness(noise: float, shape: Shape) -> Array:
    """The spectrum of noise over scene, for a scene whose gradient is white."""
    return np.asarray(np.float32((noise / _SLOPE) ** 2) * (gradient_power(*shape) + 1e-6))


def complete_canvas(
    canvas: Canvas, kernels: Array, noise: Array, steps: int, jointly: bool = True
) -> None:
    """Fill all unknown pixels in place, for kernels that are still an estimate.

    Holes take `steps` iterations; so does the surround, if the frames must agree there `jointly`.
    """
    blur, noise, count = Blur(kernels, canvas.known), np.maximum(noise, _LEAST_ERROR), len(kernels)
    complete_surround(canvas, blur.power, noise)
    if canvas.has_holes or (jointly and count > 1):
        share = np.full((count, 1, 1, 1), 1 / count, np.float32)
        gain = 1 / (blur.power.mean(0) + smoothness(noise.mean() / count**0.5, canvas.shape))
        start = gain * blur.backproject(canvas.observed, share)
        complete_jointly(canvas, blur, share, gain, start, steps, ~canvas.known)


def complete_surround(canvas: Canvas, blur_power: Array, noise: Array, rounds: int = 1) -> None:
    """Fill each frame's wholly unknown rows, then columns, exactly and in place.

    `blur_power` holds the power spectra of the frames' blurs. Along a band of unknown rows nothing
    changes, so each frequency along it is a small Toeplitz system of its own. The bands meet in
    the corners, so `rounds` go on until those settle, which takes long under a straight trail.
    """
    for frame, known, passed, sigma in zip(
        canvas.observed, canvas.known, blur_power, noise, strict=True
    ):
        if not known.any():
            continue
        penalty = smoothness(sigma, canvas.shape)
        precision = penalty / (passed + penalty)
        rows = _Band(known.any(1), precision)
        columns = _Band(known.any(0), _transposed(precision, canvas.shape))
        before = 0.0
        for turn in range(2 * rounds):
            change = columns.fill(frame.swapaxes(1, 2)) if turn % 2 else rows.fill(frame)
            # The changes fall by a steady ratio, which foretells the next one.
            if turn and change * min(change, before) <= _SETTLED * sigma * before:
                break
            before = change


def complete_jointly(
    canvas: Canvas,
    blur: Blur,
    share: Array,
    gain: Array,
    start: Array,
    steps: int,
    free: Array,
    tolerance: float = 0,
    tether: Tether | None = None,
) -> Array:
    """Move the `free` pixels (frame, y, x), in place, toward what all frames together predict.

    `start` is the spectrum `gain · (Hᵀ share g + the prior's term)` of the present
    solution; the new solution's is returned. These are conjugate gradients on the misfit.
    With a `tether`, a pixel that was measured moves only as far as it is doubted.
    """
    observed, shape = canvas.observed, canvas.observed.shape
    places = np.flatnonzero(np.broadcast_to(free[:, None], shape))
    weights = share.ravel()[places // observed[0].size]
    filters, spread = share * gain, np.zeros(shape, np.float32)
    residual = blur.predict(start).take(places) - observed.take(places)
    pull: Array = np.zeros((), np.float32)
    if tether:
        pull = np.broadcast_to(tether.pull[:, None], shape).take(places)
        residual -= pull * (observed.take(places) - tether.measured.take(places))
    scaling = _TYPICAL_RESPONSE / (_TYPICAL_RESPONSE + pull)
    direction = scaling * residual
    size = float((weights * residual) @ direction)
    for _ in range(steps):
        if np.abs(residual).max(initial=0) <= tolerance:
            break
        spread.put(places, direction)
        change = blur.backproject(spread, filters)
        response = (1 + pull) * direction - blur.predict(change).take(places)
        curvature = float((weights * direction) @ response)
        if not curvature > 1e-20:
            break
        length = size / curvature
        observed.put(places, observed.take(places) + length * direction)
        start = start + length * change
        residual = residual - length * response
        size, before = float((weights * residual) @ (scaling * residual)), size
        direction = scaling * residual + size / before * direction
    return start


def _transposed(spectrum: Array, shape: Shape) -> Array:
    """The half spectrum of the transposed picture, for a real and even spectrum."""
    rows, columns = shape
    half = np.arange(rows // 2 + 1)
    negative = spectrum[..., -half, (columns - 1) // 2 : 0 : -1]
    return np.ascontiguousarray(
        np.concatenate([spectrum[..., half, :], negative], -1).swapaxes(-1, -2)
    )


class _Band:
    """The rows of a canvas on which a frame is wholly unknown."""

    def __init__(self, seen: Array, precision: Array) -> None:
        first, last = np.flatnonzero(seen)[[0, -1]]
        self._rows = np.arange(last + 1, len(seen) + first) % len(seen)
        self._precision = precision
        half = len(self._rows) <= len(seen) // 2
        # Single precision would lose the smallest eigenvalues.
        lags = (fft.ihfft if half else fft.ifft)(precision.astype(float), axis=-2)
        self._lags = lags[:, : len(self._rows)].copy()

    def fill(self, frame: Array) -> float:
        """Gives the largest change."""
        if not len(self._rows):
            return 0
        spectrum = forward(frame)
        spectrum *= self._precision
        misfit = fft.ifft(spectrum, axis=-2, overwrite_x=True)[:, self._rows]
        lags = np.broadcast_to(self._lags, misfit.shape)
        change = fft.irfft(list(map(solve_toeplitz, lags, misfit)), frame.shape[-1])
        frame[:, self._rows] -= change
        return float(np.abs(change).max())
