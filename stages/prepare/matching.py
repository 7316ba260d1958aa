"""Displacements between blocks of two frames that are blurred differently."""

import numpy as np

from ..model import Array
from ..operators.fourier import forward, frequencies, inverse

_COARSE_BAND = 0.035  # cycles per pixel: below this, a blur only moves the picture


def cross_spectra(reference: Array, moving: Array, known: Array) -> Array:
    """Partly whitened cross spectra of blocks (block, y, x), each of unit mean magnitude."""
    cross = forward(_tapered(moving, known)) * forward(_tapered(reference, known)).conj()
    cross /= np.abs(cross) ** 0.75 + 1e-12
    return np.asarray(cross / (np.abs(cross).mean((-2, -1), keepdims=True) + 1e-12))


def displacements(
    cross: Array, shape: tuple[int, ...], band: float = _COARSE_BAND
) -> tuple[Array, Array]:
    """Each block's displacement (block, 2) by phase correlation, and its peak's height, 0 to 1.

    Only frequencies up to about `band` count; finer ones would lock onto the PSFs' shapes.
    """
    y, x = frequencies(shape)
    passed = cross * np.exp(-(y**2 + x**2) / (2 * band**2)).astype(np.float32)
    surfaces = inverse(passed, shape)
    tallest = 2 * np.abs(passed).sum((-2, -1)) / np.prod(shape[-2:])
    return np.array([_peak(s) for s in surfaces]), surfaces.max((-2, -1)) / (tallest + 1e-12)


def relative_displacements(cross: Array, shape: tuple[int, ...]) -> Array:
    """Displacements up to a common shift, precise however the frames are blurred.

    The blurs turn the phase alike in every block, so the blocks' mean spectrum cancels them.
    """
    shifts = np.zeros((len(cross), 2))
    y, x = frequencies(shape)
    for band in (0.08, 0.15, 0.15):
        ramps = np.exp(2j * np.pi * y * shifts[:, :1, None]).astype(np.complex64)
        ramps = ramps * np.exp(2j * np.pi * x * shifts[:, 1:, None]).astype(np.complex64)
        aligned = cross * ramps
        others = aligned.sum(0) - aligned
        found = displacements(cross * others.conj(), shape, band)[0]
        # A block moves toward the others while they move toward it.
        shifts += (found - shifts) * (1 - 1 / len(cross))
    return np.asarray(shifts - np.median(shifts, axis=0))


def _tapered(blocks: Array, known: Array) -> Array:
    taper = np.outer(*(np.hanning(side + 2)[1:-1] for side in blocks.shape[-2:])) ** 0.75
    weight = known * taper.astype(np.float32)
    level = (blocks * weight).sum((-2, -1), keepdims=True) / (
        weight.sum((-2, -1), keepdims=True) + 1e-9
    )
    return np.asarray((blocks - level) * weight)


def _peak(surface: Array) -> list[float]:
    """Where a periodic surface peaks, refined by a parabola along each axis."""
    y, x = np.unravel_index(surface.argmax(), surface.shape)
    place = []
    for line, at in ((surface[:, x], y), (surface[y], x)):
        before, top, after = line.take([at - 1, at, at + 1], mode="wrap")
        part = (after - before) / (2 * (2 * top - before - after) + 1e-12)
        place.append(float((at + len(line) // 2) % len(line) - len(line) // 2 + part))
    return place
