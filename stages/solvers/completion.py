"""Filling in what a frame would have shown where it is unknown.

An FFT solver needs every pixel of the canvas. Any value that the blur could not have produced
rings far into the picture, so unknown pixels get their most likely value under a Gaussian model.
"""

import numpy as np
from scipy.fft import ifft, ihfft

from ..operators.arrays import Array, Shape
from ..operators.blur import Blur
from ..operators.canvas import Canvas
from ..operators.derivatives import gradient_power
from ..operators.fourier import forward
from ..operators.vector_fft import fft, irfft
from .toeplitz import solve_toeplitz

_SCENE_GRADIENT = 0.15  # the assumed standard deviation of a sharp picture's gradient
_MIN_ERROR = 0.003  # an estimated blur is never exact, however low the noise
_TYPICAL_RESPONSE = np.float32(0.3)  # of the residual to one pixel's move, for a preconditioner


def smoothness(noise: float, shape: Shape) -> Array:
    """The Wiener regulariser: the noise's power over that of a scene whose gradient is white."""
    return np.asarray(np.float32((noise / _SCENE_GRADIENT) ** 2) * (gradient_power(*shape) + 1e-6))


def complete_canvas(
    canvas: Canvas, kernels: Array, noise: Array, steps: int, jointly: bool = True
) -> None:
    """Fill all unknown pixels in place, for kernels that are still an estimate.

    Holes take `steps` iterations; so does the surround, if the frames must agree there `jointly`.
    """
    blur, noise, count = Blur(kernels, canvas.known), np.maximum(noise, _MIN_ERROR), len(kernels)
    complete_surround(canvas, blur.power, noise)
    if canvas.has_holes or (jointly and count > 1):
        share = np.full((count, 1, 1, 1), 1 / count, np.float32)
        gain = 1 / (blur.power.mean(0) + smoothness(noise.mean() / count**0.5, canvas.shape))
        start = gain * blur.backproject(canvas.observed, share)
        Imputation(canvas, blur, share, ~canvas.known, canvas.known).improve(start, gain, steps)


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
            # The changes fall by a steady ratio, so stop when the next is within the noise.
            if turn and change * min(change, before) <= sigma * before:
                break
            before = change


class Imputation:
    """Moves the `free` pixels (frame, y, x) of a canvas toward what all frames together predict.

    A pixel of weight w settles at w · measured + (1 − w) · predicted. The unweighted least-squares
    solution for the canvas is then the weighted one for the measurements.
    """

    def __init__(
        self, canvas: Canvas, blur: Blur, share: Array, free: Array, weights: Array
    ) -> None:
        """`share` (frame, 1, 1, 1) weights whole frames, and `weights` single pixels."""
        self._observed, self._blur, self._share = canvas.observed, blur, share
        shape = canvas.observed.shape
        self._places = np.flatnonzero(np.broadcast_to(free[:, None], shape))
        self._measured = canvas.observed.take(self._places)
        own = np.broadcast_to(weights[:, None], shape).take(self._places).astype(np.float32)
        self._odds = own / (1 - own)

    def improve(self, solution: Array, gain: Array, steps: int, tolerance: float = 0) -> Array:
        """Take conjugate gradient steps on the canvas, in place; give the solution's change.

        `solution` is the present spectrum `gain · (Hᵀ share g + the prior's term)`.
        """
        observed, blur, places, odds = self._observed, self._blur, self._places, self._odds
        shares = self._share.ravel()[places // observed[0].size]
        filters, scattered = self._share * gain, np.zeros_like(observed)
        residual = blur.predict(solution).take(places) - observed.take(places)
        residual -= odds * (observed.take(places) - self._measured)
        preconditioner = _TYPICAL_RESPONSE / (_TYPICAL_RESPONSE + odds)
        direction, total = preconditioner * residual, np.zeros_like(solution)
        size = float((shares * residual) @ direction)
        for _ in range(steps):
            if np.abs(residual).max(initial=0) <= tolerance:
                break
            scattered.put(places, direction)
            change = blur.backproject(scattered, filters)
            response = (1 + odds) * direction - blur.predict(change).take(places)
            curvature = float((shares * direction) @ response)
            if not curvature > 1e-20:
                break
            length = size / curvature
            observed.put(places, observed.take(places) + length * direction)
            total += length * change
            residual = residual - length * response
            size, before = float((shares * residual) @ (preconditioner * residual)), size
            direction = preconditioner * residual + size / before * direction
        return total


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
        lags = (ihfft if half else ifft)(precision.astype(float), axis=-2)
        self._lags = lags[:, : len(self._rows)].copy()

    def fill(self, frame: Array) -> float:
        """Fill these rows of a frame (c, y, x) in place, and give the largest change."""
        if not len(self._rows):
            return 0
        spectrum = forward(frame)
        spectrum *= self._precision
        misfit = fft(spectrum, -2, inverse=True, overwrite=True)[:, self._rows]
        change = irfft(solve_toeplitz(self._lags, misfit), frame.shape[-1])
        frame[:, self._rows] -= change
        return float(np.abs(change).max())
