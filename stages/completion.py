"""Filling in what a frame would have shown where it is unknown.

An FFT solver needs every pixel of the canvas. Any value that the blur could not have produced
rings far into the picture, so unknown pixels get their most likely value under a Gaussian model.
"""

import numpy as np
from scipy import fft

from .canvas import Canvas
from .compiled import compiled
from .fourier import forward, gradient_power, inverse, power, transfer
from .ports import Array

_SLOPE = 0.15  # the assumed standard deviation of a sharp picture's gradient
_LEAST_DOUBT = 0.003  # an estimated blur is never exact, however low the noise


def smoothness(noise: float, shape: tuple[int, int]) -> Array:
    """The spectrum of noise over scene, for a scene whose gradient is white."""
    return np.asarray(np.float32((noise / _SLOPE) ** 2) * (gradient_power(*shape) + 1e-6))


def complete_canvas(
    canvas: Canvas, kernels: Array, noise: Array, steps: int, jointly: bool = True
) -> None:
    """Fill all unknown pixels in place, for kernels that are still an estimate.

    Holes take `steps` iterations; so does the surround, if the frames must agree there `jointly`.
    """
    blur, noise = transfer(kernels, canvas.shape), np.maximum(noise, _LEAST_DOUBT)
    complete_surround(canvas, blur, noise)
    if canvas.has_holes or (jointly and len(kernels) > 1):
        share = np.full((len(kernels), 1, 1, 1), 1 / len(kernels), np.float32)
        gain = 1 / (
            power(blur).mean(0) + smoothness(noise.mean() / len(kernels) ** 0.5, canvas.shape)
        )
        start = gain * (blur.conj() * forward(canvas.observed)).mean(0)
        complete_jointly(canvas, blur, share, gain, start, steps)


def complete_surround(canvas: Canvas, blur: Array, noise: Array, rounds: int = 1) -> None:
    """Fill each frame's wholly unknown rows, then columns, exactly and in place.

    `blur` holds the frames' spectra. Along a band of unknown rows nothing changes, so each
    frequency along it is a small Toeplitz system of its own. The bands meet in the corners,
    which a second round settles.
    """
    for frame, known, spectra, sigma in zip(
        canvas.observed, canvas.known, blur, noise, strict=True
    ):
        stiffness = smoothness(sigma, canvas.shape)
        precision = stiffness / (power(spectra) + stiffness)
        transposed = _transposed(precision, canvas.shape)
        for _ in range(rounds):
            _fill_rows(frame, known.any(1), precision)
            _fill_rows(frame.swapaxes(1, 2), known.any(0), transposed)


def complete_jointly(
    canvas: Canvas, blur: Array, share: Array, gain: Array, start: Array, steps: int
) -> Array:
    """Move the unknown pixels, in place, toward what all frames together predict there.

    `start` is the spectrum `gain * (Σ share · conj(blur) · frame + force)` of the present
    solution; the new solution's is returned. These are conjugate gradients on the misfit.
    """
    observed, shape = canvas.observed, canvas.observed.shape
    places = np.flatnonzero(np.broadcast_to(~canvas.known[:, None], shape))
    weights = share.ravel()[places // observed[0].size]
    adjoint, spread = blur.conj() * (share * gain), np.zeros(shape, np.float32)
    residual = inverse(blur * start, shape).take(places) - observed.take(places)
    direction, size = residual, float((weights * residual) @ residual)
    for _ in range(steps):
        spread.put(places, direction)
        change = (adjoint * forward(spread)).sum(0)
        response = direction - inverse(blur * change, shape).take(places)
        curvature = float((weights * direction) @ response)
        if not curvature > 1e-20:
            break
        length = size / curvature
        observed.put(places, observed.take(places) + length * direction)
        start = start + length * change
        residual = residual - length * response
        size, before = float((weights * residual) @ residual), size
        direction = residual + size / before * direction
    return start


def _transposed(spectrum: Array, shape: tuple[int, int]) -> Array:
    """The half spectrum of the transposed picture, for a real and even spectrum."""
    rows, columns = shape
    half = np.arange(rows // 2 + 1)
    negative = spectrum[..., -half, (columns - 1) // 2 : 0 : -1]
    return np.ascontiguousarray(
        np.concatenate([spectrum[..., half, :], negative], -1).swapaxes(-1, -2)
    )


def _fill_rows(frame: Array, seen: Array, precision: Array) -> None:
    if not seen.any():
        return
    first, last = np.flatnonzero(seen)[[0, -1]]
    band = np.arange(last + 1, len(seen) + first) % len(seen)
    if not len(band):
        return
    spectrum = forward(frame)
    spectrum *= precision
    misfit = fft.ifft(spectrum, axis=-2, overwrite_x=True)[:, band]
    # Single precision would lose the smallest eigenvalues, so they are lifted clear of its error.
    lags = (
        fft.ihfft(precision, axis=-2)
        if len(band) <= len(seen) // 2
        else fft.ifft(precision, axis=-2)
    )
    lags = np.broadcast_to(lags[:, : len(band)], misfit.shape).astype(complex, order="C")
    lags[:, 0] = lags[:, 0].real * (1 + 1e-5)
    change = np.zeros_like(lags)
    for channel in zip(lags, misfit.astype(complex, order="C"), change, strict=True):
        _levinson(*channel)
    frame[:, band] -= fft.irfft(change, frame.shape[-1])


@compiled
def _levinson(lags: Array, target: Array, solution: Array) -> None:
    """Solve Hermitian Toeplitz systems, one in each column; `lags` is their first columns."""
    size, count = lags.shape
    predictor, spare = np.zeros_like(lags), np.zeros_like(lags)
    error, reflection, rest = np.empty(count), np.empty_like(lags[0]), np.empty_like(lags[0])
    for k in range(count):
        predictor[0, k], error[k] = 1, lags[0, k].real
        solution[0, k] = target[0, k] * (1 / error[k])
    for n in range(1, size):
        for k in range(count):
            reflection[k], rest[k] = 0, target[n, k]
        for i in range(n):
            for k in range(count):
                reflection[k] -= lags[n - i, k] * predictor[i, k]
                rest[k] -= lags[n - i, k] * solution[i, k]
        for k in range(count):
            reflection[k] *= 1 / error[k]
            error[k] *= 1 - reflection[k].real ** 2 - reflection[k].imag ** 2
            rest[k] *= 1 / error[k]
        for i in range(n + 1):
            for k in range(count):
                value = predictor[i, k] + reflection[k] * predictor[n - i, k].conjugate()
                spare[i, k] = value
                solution[n - i, k] += rest[k] * value.conjugate()
        predictor, spare = spare, predictor
