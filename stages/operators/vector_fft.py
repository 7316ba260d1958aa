"""Single-precision FFTs along one axis, of eight lines at a time.

SciPy's wheels use only the vector instructions that every processor has, and FFTs are most of a
run. These are compiled for the processor at hand. SciPy serves for double precision, and for
lengths with a prime factor above 5.
"""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np
import scipy.fft
from numba import uint64

from .arrays import Array
from .compiled import compiled
from .lanes import LANES, conjugate, gather, load, over_i, scatter, store

_HALF, _SIN_THIRD = np.float32(0.5), np.float32(np.sin(2 * np.pi / 3))
# The cosines and sines of one and of two fifths of a turn.
_COS_1, _COS_2 = np.cos([0.4 * np.pi, 0.8 * np.pi]).astype(np.float32)
_SIN_1, _SIN_2 = np.sin([0.4 * np.pi, 0.8 * np.pi]).astype(np.float32)


class _Plan(NamedTuple):
    """The tables for a complex transform of length n, or for a real one of length 2n."""

    radices: Array
    roots: Array
    """exp(−2πik / n)."""
    places: Array
    """Where the butterflies leave frequency k, for k from 0 to n."""
    shares: Array
    """(1 − i · exp(−πik / n)) / 2, which parts a real signal's even samples from its odd ones."""


def fft(values: Array, axis: int, inverse: bool = False, overwrite: bool = False) -> Array:
    """The complex transform, or its inverse, along `axis`."""
    if values.dtype != np.complex64 or not values.size or not (plan := _plan(values.shape[axis])):
        transform = scipy.fft.ifft if inverse else scipy.fft.fft
        return np.asarray(transform(values, axis=axis, overwrite_x=overwrite))
    values, width = _plain(values), prod(values.shape[axis:][1:])
    result = values if overwrite else np.empty_like(values)
    _columns(values.ravel(), result.ravel(), width, inverse, *plan[:3])
    return result


def rfft(values: Array) -> Array:
    """The half spectra of real rows."""
    half, odd = divmod(values.shape[-1], 2)
    if values.dtype != np.float32 or odd or not (plan := _plan(half)):
        return np.asarray(scipy.fft.rfft(values))
    result = np.empty((*values.shape[:-1], half + 1), np.complex64)
    _rows(_plain(values).ravel().view(np.complex64), result.ravel(), *plan)
    return result


def irfft(spectra: Array, length: int) -> Array:
    """The real rows of this `length` that have these half spectra."""
    half = spectra.shape[-1] - 1
    if spectra.dtype != np.complex64 or length != 2 * half or not (plan := _plan(half)):
        return np.asarray(scipy.fft.irfft(spectra, length))
    result = np.empty((*spectra.shape[:-1], length), np.float32)
    _rows_back(_plain(spectra).ravel(), result.ravel().view(np.complex64), *plan)
    return result


def solve_in_place(pixels: Array, addend: Array, divisor: Array) -> None:
    """Replace float32 pixels (c, y, x) by the picture of `(their spectrum + addend) / divisor`.

    The other two are half spectra (c, y, x), of lengths that suit these FFTs. They may have more
    rows, in which the pixels count as zero. On small canvases, one call saves most of the time.
    """
    channels, length, width = addend.shape
    down, across = _plan(length), _plan(width - 1)
    assert down and across and pixels.flags.carray and pixels.dtype == np.float32
    assert pixels.shape[::2] == (channels, 2 * width - 2) and pixels.shape[1] <= length
    assert divisor.shape == addend.shape and addend.dtype == np.complex64
    planes = pixels.view(np.complex64), addend, divisor.astype(np.float32, copy=False)
    spectrum = np.empty(length * width, np.complex64)
    pairs, addend, divisor = (_plain(each).reshape(channels, -1) for each in planes)
    _solve(pairs, addend, divisor, spectrum, down[:3], across[:4])


def _plain(values: Array) -> Array:
    """The array, or a copy of it that is contiguous, aligned and writable."""
    return values if values.flags.carray else values.copy()


@lru_cache(maxsize=256)
def _plan(length: int) -> _Plan | None:
    radices, rest = [], length
    for radix in (5, 3, 4, 2):
        while rest > 1 and rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1 or not radices:
        return None
    places = LANES * np.arange(length).reshape(radices).T.ravel()  # the digits, reversed
    turns = np.exp(-1j * np.pi * np.arange(length + 1) / length)
    roots, shares = (each.astype(np.complex64) for each in (turns**2, (1 - 1j * turns) / 2))
    return _Plan(np.array(radices), roots, np.append(places, 0), shares)


@compiled
def _solve(
    pairs: Array,
    addend: Array,
    divisor: Array,
    spectrum: Array,
    down: tuple[Array, Array, Array],
    across: tuple[Array, Array, Array, Array],
) -> None:
    width = len(across[2])
    for c in range(len(pairs)):
        for at in range(pairs.shape[1] // (width - 1) * width, len(spectrum)):
            spectrum[uint64(at)] = 0
        _rows(pairs[c], spectrum, *across)
        for turn in range(2):
            _columns(spectrum, spectrum, width, turn == 1, *down)
            if turn == 0:
                add_and_divide(spectrum, addend[c], divisor[c])
        _rows_back(spectrum, pairs[c], *across)


@compiled
def add_and_divide(spectrum: Array, addend: Array, divisor: Array) -> None:
    """In place, on flat arrays. A shorter divisor is repeated."""
    for first in range(0, len(spectrum), len(divisor)):
        own, added = spectrum[first:], addend[first:]
        for at in range(len(divisor)):
            total, gain = own[at] + added[at], np.float32(1) / divisor[at]
            own[at] = complex(total.real * gain, total.imag * gain)


@compiled
def _columns(
    values: Array,
    result: Array,
    width: int,
    inverse: bool,
    radices: Array,
    roots: Array,
    places: Array,
) -> None:
    """The inverse is the same transform, read backward."""
    length = len(places) - 1
    work, scale = np.empty(length * LANES, np.complex64), np.float32(1 / length if inverse else 1)
    for plane in range(0, len(values), length * width):
        for first in range(plane, plane + width, LANES):
            count = plane + width - first
            for k in range(length):
                at = first + k * width
                value = load(values, at) if count >= LANES else gather(values, at, 1, count)
                store(work, k * LANES, value)
            _butterflies(work, radices, roots)
            for k in range(length):
                value = load(work, places[length - k if inverse else k]) * scale
                if count >= LANES:
                    store(result, first + k * width, value)
                else:
                    scatter(result, first + k * width, 1, count, value)


@compiled
def _rows(
    pairs: Array, result: Array, radices: Array, roots: Array, places: Array, shares: Array
) -> None:
    """Each real row is transformed as half as many complex `pairs`."""
    half = len(places) - 1
    work, rows = np.empty(half * LANES, np.complex64), len(pairs) // half
    for row in range(0, rows, LANES):
        for k in range(half):
            store(work, k * LANES, gather(pairs, row * half + k, half, rows - row))
        _butterflies(work, radices, roots)
        for k in range(half + 1):
            mirrored = conjugate(load(work, places[half - k]))
            value = mirrored + (load(work, places[k]) - mirrored) * shares[k]
            scatter(result, row * (half + 1) + k, half + 1, rows - row, value)


@compiled
def _rows_back(
    spectra: Array, pairs: Array, radices: Array, roots: Array, places: Array, shares: Array
) -> None:
    half = len(places) - 1
    work, rows = np.empty((half + 1) * LANES, np.complex64), len(pairs) // half
    scale = np.float32(1 / half)
    for row in range(0, rows, LANES):
        for k in range(half + 1):
            store(work, k * LANES, gather(spectra, row * (half + 1) + k, half + 1, rows - row))
        for k in range(half // 2 + 1):
            low, high = load(work, k * LANES), load(work, (half - k) * LANES)
            if k == 0:  # these two frequencies of a real signal are real
                low, high = (low + conjugate(low)) * _HALF, (high + conjugate(high)) * _HALF
            change = (low - conjugate(high)) * shares[half - k]
            store(work, (half - k) * LANES, conjugate(low - change))
            store(work, k * LANES, conjugate(high) + change)
        _butterflies(work, radices, roots)
        for k in range(half):
            scatter(pairs, row * half + k, half, rows - row, load(work, places[half - k]) * scale)


@compiled
def _butterflies(work: Array, radices: Array, roots: Array) -> None:
    """Cooley and Tukey's decimation in frequency, in place."""
    size = span = (len(roots) - 1) * LANES
    for radix in radices:
        step, turn = span // radix, uint64(size // span)
        if radix == 2:  # the last pass, in which every root is 1
            for at in range(0, size, 2 * LANES):
                a, b = load(work, at), load(work, at + LANES)
                store(work, at, a + b)
                store(work, at + LANES, a - b)
            return
        for first in range(0, size, span):
            k = uint64(0)
            for at in range(first, first + step, LANES):
                a, b, c = load(work, at), load(work, at + step), load(work, at + 2 * step)
                if radix == 4:
                    d = load(work, at + 3 * step)
                    a, b, c, d = a + c, b + d, a - c, over_i(b - d)
                    a, b, c, d = a + b, c + d, a - b, c - d
                    if step > LANES:
                        b, c, d = b * roots[k], c * roots[k + k], d * roots[k + k + k]
                    store(work, at + 3 * step, d)
                elif radix == 3:
                    along, across = a - (b + c) * _HALF, over_i(b - c) * _SIN_THIRD
                    a, b, c = (
                        a + (b + c),
                        (along + across) * roots[k],
                        (along - across) * roots[k + k],
                    )
                else:
                    d, e = load(work, at + 3 * step), load(work, at + 4 * step)
                    b, e, c, d = b + e, over_i(b - e), c + d, over_i(c - d)
                    near, near_across = a + b * _COS_1 + c * _COS_2, e * _SIN_1 + d * _SIN_2
                    far, far_across = a + b * _COS_2 + c * _COS_1, e * _SIN_2 - d * _SIN_1
                    store(work, at + 3 * step, (far - far_across) * roots[k + k + k])
                    store(work, at + 4 * step, (near - near_across) * roots[k + k + k + k])
                    a = a + b + c
                    b, c = (near + near_across) * roots[k], (far + far_across) * roots[k + k]
                store(work, at, a)
                store(work, at + step, b)
                store(work, at + 2 * step, c)
                k += turn
        span = step
