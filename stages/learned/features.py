"""What the finishing network sees of a window: rival restorations, and how far to trust them.

Each rival is given as its difference from the classical result, in the samples' own tone curve
and in units of the local contrast. The network therefore treats faint and strong structure alike,
and can add nothing where all the rivals are flat.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import ndimage

from ..model import Array, Window
from ..operators.derivatives import gradient_power
from ..operators.families import disc
from ..operators.fourier import fast_length, forward, inverse, near_origin, power, transfer
from ..operators.kernels import extent

RADII = 1.5, 2.7, 4, 6
"""The discs of defocus, in pixels, for which the frame is given a Wiener filter."""

STRIDE = 8
"""The side of the network's coarsest cells."""

DETAIL, FRAME, GENTLER, SHARPER, MISFIT = range(5)
DEFOCUS = slice(5, 5 + len(RADII))
CLIPPED = DEFOCUS.stop
"""The planes of `Features.planes` that hold brightness."""
CHROMA = slice(CLIPPED + 1, CLIPPED + 7)
"""The planes `DETAIL`, `FRAME` and `GENTLER` of one colour difference, then of the other."""
FRAME_PLANES = FRAME, CHROMA.start + FRAME, CHROMA.start + 3 + FRAME
COLOUR_OF_PLANE = (0,) * CLIPPED + (-1, 1, 1, 1, 2, 2, 2)
PLANES, CONDITIONS = len(COLOUR_OF_PLANE), 9
DEFOCUS_GAIN = 0.5
"""Those planes are scaled by this, since a Wiener filter makes a sharp part ring loudly."""

Cell = tuple[slice, slice, Array | float, Array]
"""Rows and columns of a window, the share that they add, and their kernels (frame, c, dy, dx)."""

# The squares of brightness and of the two colour differences sum to the colours' mean square.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])
_CONTRAST_WINDOW, _MIN_CONTRAST = 9, 1e-3
_DISC_FILTER, _DISC_FADE, _DISC_SOFTNESS = 33, 0.6, 0.5
# A Wiener filter's weight on the gradient: a constant, and so much of the noise's variance.
_DISC_PENALTY, _PSF_PENALTY = (0.006, 200), (0.003, 300)


@dataclass(frozen=True)
class Tones:
    """The map from working values (c, y, x) to brightness and colour as the file shows them."""

    black: float
    gamma: float
    ceiling: Array

    @classmethod
    def of(cls, window: Window) -> Self:
        ceiling = window["ceiling"].values[0, :, None, None].astype(np.float32)
        return cls(window.attrs["black"], window.attrs.get("gamma", 1), ceiling)

    def encode(self, light: Array) -> Array:
        """Light above the sensor's ceiling is cut off, as it is in the frame."""
        values = np.minimum(light, self.ceiling)
        if self.gamma != 1:
            values = np.maximum(values - np.float32(self.black), 0) ** np.float32(1 / self.gamma)
        return _mixed(_OPPONENT, values)

    def decode(self, encoded: Array) -> Array:
        values = _mixed(np.linalg.inv(_OPPONENT), encoded)
        if self.gamma != 1:
            values = np.maximum(values, 0) ** np.float32(self.gamma) + np.float32(self.black)
        return values


@dataclass(frozen=True)
class Features:
    """The network's inputs. Its result is `classical + contrast · change`."""

    classical: Array
    """(c, y, x): the classical restoration, encoded by `Tones`."""
    contrast: Array
    """(y, x): the unit of the planes."""
    planes: Array
    """(PLANES, y, x), padded to whole cells of the picture's own lattice, so that tiles agree."""
    conditions: Array
    """(CONDITIONS, y / 2, x / 2): what varies slowly, or not at all. It is padded likewise."""
    inside: tuple[slice, ...]
    """Where the window lies in `planes`."""

    def plane(self, index: int) -> Array:
        """(y, x): one of the planes in the window, in the units of `classical`."""
        return np.asarray(self.planes[index][self.inside] * self.contrast)


def features_of(window: Window, restored: Array, cells: Iterable[Cell]) -> Features:
    """For a window of one channel or of red, green and blue, and its classical restoration."""
    tones, known = Tones.of(window), window["known"].values[0]
    classical = tones.encode(restored)
    frame = np.where(known, tones.encode(window["value"].values[0]), classical)
    noise = float(window["noise"][0])
    margins = [(int(window[a][0]) % STRIDE, -(int(window[a][-1]) + 1) % STRIDE) for a in "yx"]
    padded = np.zeros((PLANES, *(known.shape + np.sum(margins, 1))), np.float32)
    inside = tuple(slice(m[0], m[0] + side) for m, side in zip(margins, known.shape, strict=True))
    planes = padded[:, *inside]
    spread = np.zeros((2, *known.shape), np.float32)
    by_colour = planes[:3], *np.split(planes[CHROMA], 2)
    for own, result, seen in zip(by_colour, classical, frame, strict=False):
        own[DETAIL] = result - smoothed(result, 5)
        own[FRAME] = seen - result
    for rows, columns, share, kernels in cells:
        part = window.isel(y=rows, x=columns)
        gentler, sharper, misfit = _under_psf(
            part, restored[:, rows, columns], classical[:, rows, columns], kernels
        )
        for own, change in zip(by_colour, gentler, strict=False):
            own[GENTLER, rows, columns] += share * change
        planes[SHARPER, rows, columns] += share * sharper
        planes[MISFIT, rows, columns] += share * misfit
        spread[:, rows, columns] += share * _spread(kernels[0, 0])[:, None, None]
    _without_defocus(frame[0], noise, out=planes[DEFOCUS])
    energy = sum(own[DETAIL] ** 2 + own[FRAME] ** 2 for own in by_colour[: len(frame)])
    energy = np.maximum(smoothed(np.asarray(energy), _CONTRAST_WINDOW), 0)
    contrast = np.sqrt(energy + np.float32((noise / 2) ** 2 + _MIN_CONTRAST**2))
    planes *= 1 / contrast
    planes[CLIPPED] = (window["value"].values[0] >= tones.ceiling).mean(0, dtype=np.float32)
    slow = contrast, classical[0] - planes[DETAIL] * contrast, *spread
    conditions = _conditions(window, *(np.pad(each, margins, "edge")[::2, ::2] for each in slow))
    return Features(classical, contrast, padded, conditions, inside)


def trust_of(window: Window) -> float:
    """The share of the PSF's change that the judge allows: below 1 if it is unsure."""
    return float(np.min(np.asarray(window.get("strength", 1))))


def _conditions(window: Window, contrast: Array, level: Array, *spread: Array) -> Array:
    """Each is scaled to about 1, and bounded so that no picture leaves the range of training."""
    conditions = (
        np.minimum(np.log(contrast) / 2 + 1.5, 1.5),
        2 * level.clip(-0.1, 1.3) - 1,
        float(window["noise"][0]) / contrast,
        min(100 * float(np.ravel(window.get("model_error", 0))[0]), 2.5),
        *spread,
        3 * (1 - trust_of(window)),
        window.attrs.get("gamma", 1) != 1,
        window.sizes["frame"] > 1,
    )
    return np.stack(np.broadcast_arrays(*conditions), dtype=np.float32)


def _spread(kernel: Array) -> Array:
    """The logarithms of a kernel's length and area, which tell a trail from a disc."""
    sizes = min(extent(kernel, lost=0.1), 99), min(1 / np.square(kernel).sum(), 999)
    return np.asarray(np.log(sizes) / (2, 3), np.float32)


def _under_psf(
    window: Window, restored: Array, classical: Array, kernels: Array
) -> tuple[Array, Array, Array]:
    """What a gentler and a sharper restoration would change, and the first frame's misfit.

    The gentler one lacks the frequencies that the blur nearly removes, which is where ripples lie.
    The sharper one adds the back-projected residual of all frames.
    """
    tones, radius = Tones.of(window), extent(kernels, lost=0.01) // 2
    canvas = _Mirrored(restored.shape[1:], max(kernels.shape[-1] // 2, 16))
    # Near the border, the prediction would need the scene beyond it.
    inner = np.zeros(restored.shape[1:], bool)
    inner[tuple(slice(radius, side - radius) for side in restored.shape[1:])] = True
    precision = 1 / (window["noise"].values ** 2 + np.asarray(window.get("model_error", 0)) ** 2)
    scene = canvas.spectrum(restored)
    passed, backprojection = np.float32(0), np.complex64(0)
    misfits: list[Array] = []
    for frame, share in enumerate((precision / precision.sum()).astype(np.float32)):
        blur = transfer(kernels[frame, 0].astype(np.float32), canvas.shape)
        misfit = tones.encode(window["value"].values[frame])[0]
        misfit -= tones.encode(canvas.picture(scene * blur))[0]
        misfit *= window["known"].values[frame] & inner
        passed = passed + share * power(blur)
        backprojection = backprojection + share * blur.conj() * canvas.spectrum(misfit)
        misfits = misfits or [misfit]
    penalty = _penalty(_PSF_PENALTY, float(precision.sum() ** -0.5), canvas.shape)
    gain = 1 / (passed + penalty)
    gentler = canvas.picture(canvas.spectrum(classical) * (-penalty * gain))
    return gentler, canvas.picture(backprojection * gain), misfits[0]


def _without_defocus(frame: Array, noise: float, out: Array) -> None:
    """Write what the Wiener filter of each disc would add to the frame."""
    canvas = _Mirrored(frame.shape, _DISC_FILTER // 2)
    spectrum = canvas.spectrum(frame)
    for plane, radius in zip(out, RADII, strict=True):
        plane[:] = canvas.picture(spectrum * transfer(_disc_filter(radius, noise), canvas.shape))


def _disc_filter(radius: float, noise: float) -> Array:
    """The filter less the identity, tapered so that its reach is short and certain."""
    blur = _disc_spectrum(radius)
    shape = (len(blur),) * 2
    gain = blur.conj() / (power(blur) + _penalty(_DISC_PENALTY, noise, shape)) - 1
    # A Tukey window, written out since scipy.signal is slow to import.
    inward = 1 - np.abs(np.linspace(-1, 1, _DISC_FILTER + 2)[1:-1])
    fade = np.sin(np.pi / 2 * np.minimum(inward / _DISC_FADE, 1)) ** 2
    taper = np.outer(fade, fade)
    kernel = near_origin(gain, shape, _DISC_FILTER) * taper
    return np.asarray(DEFOCUS_GAIN * (kernel - kernel.sum() * taper / taper.sum()), np.float32)


@cache
def _disc_spectrum(radius: float) -> Array:
    return transfer(disc(radius, _DISC_SOFTNESS), (96, 96))


def _penalty(weights: tuple[float, float], noise: float, shape: tuple[int, ...]) -> Array:
    return np.float32(weights[0] + weights[1] * noise**2) * gradient_power(*shape)


class _Mirrored:
    """A periodic canvas on which a picture is continued by its mirror image."""

    def __init__(self, sides: tuple[int, ...], margin: int) -> None:
        self.shape = tuple(fast_length(side + 2 * margin) for side in sides)
        self._margins = [
            (margin, n - side - margin) for n, side in zip(self.shape, sides, strict=True)
        ]
        self._inside = [slice(margin, margin + side) for side in sides]

    def spectrum(self, pixels: Array) -> Array:
        return forward(np.pad(pixels, [(0, 0)] * (pixels.ndim - 2) + self._margins, "symmetric"))

    def picture(self, spectrum: Array) -> Array:
        rows, columns = self._inside
        return inverse(spectrum, self.shape, overwrite=True)[..., rows, columns]


def _mixed(matrix: Array, planes: Array) -> Array:
    return np.tensordot(matrix.astype(np.float32), planes, 1) if len(planes) == 3 else planes


def smoothed(plane: Array, side: int) -> Array:
    """The mean under a tent, which is a box of `side` applied twice."""
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(plane, side), side))
