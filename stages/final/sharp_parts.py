"""Finding the parts of a frame where an estimated PSF plainly does not hold.

A blur h removes the frequencies at which |H| is small: its stop band. The share of the gradient
energy that lies there is measured locally, and compared with the shares that a typical scene has
when it is sharp and when it is blurred by h. Where the frame is nearer to sharp, deconvolving would
only make it ring. Each answer depends on the frame within `reach` pixels, so tiles agree.
"""

import numpy as np
from scipy import ndimage

from .. import journal
from ..model import Array, Observation, Psfs, Window
from ..operators.fourier import (
    fast_length,
    forward,
    frequencies,
    inverse,
    near_origin,
    power,
    transfer,
)
from ..operators.kernels import extent, is_point, resized
from .field import across_cells, by_channel

_CELL, _WINDOW = 4, 7  # energies are summed in cells of pixels, and smoothed twice over cells
_FADE = 9  # pixels over which the input takes over
_NOTABLE_AREA = 50**2
_NEARLY_ALONE = 0.25  # of the blur; where the network removes twice this, nothing is kept
_STOP_BAND = 0.01  # where |H|² is below this
_NOISE_BLUR, _LENS_BLUR = 0.7, 0.5  # Gaussian σ of the filters' smoothing, and of a sharp scene
_PSF_ERROR = 0.025  # added to |H|², since no estimate has its zeros in quite the right places
_NOISE_MARGIN = 2  # times the noise's variance, which is taken off the stop band's energy
_PLAIN, _LIKELY, _RAMP = 0.7, 0, 0.15  # on a logarithmic scale from blurred (0) to sharp (1)
_MIN_SUPPORT = 0.4  # the usable share of a window; a few cells between lights prove nothing
_RIM = 5  # the side of the dilation, in cells, that takes in a sharp part's outline
_NEAR = 15  # the side of the square of cells in which `_LIKELY` holds


def reach(kernels: Array) -> int:
    """How far from a pixel the frame bears on its answer."""
    return _filter_side(kernels) // 2 + _CELL * (1 + _WINDOW + _RIM // 2 + _NEAR // 2) + _FADE // 2


def find(window: Window, psf: Psfs, removed: Array | float = 0) -> Array:
    """(c, y, x): the share of each pixel that should stay as it is, under a PSF or a field.

    `removed` is the share of the blur that the network removed. The streak of a lamp can look
    sharp, so only the parts that the network also left nearly alone are kept.
    """

    def of_cell(cell: Window, kernels: Array) -> Array:
        share = sharp_share(Observation.of(cell, is_poisson=False), kernels)
        return np.broadcast_to(share, cell["value"].shape[1:])

    kept = np.concatenate([across_cells(*part, of_cell) for part in by_channel(window, psf)])
    kept *= np.clip(2 - removed / np.float32(_NEARLY_ALONE), 0, 1)
    if kept.sum((1, 2)).max() > _NOTABLE_AREA:
        journal.notice(
            "part of the picture is sharper than the estimated blur allows, and is kept as it is. "
            "--report shows where."
        )
    return kept.clip(0, 1)


def sharp_share(observation: Observation, kernels: Array) -> Array:
    """(y, x): 1 where the one frame is sharper than kernels (1, c, dy, dx) allow, and else 0."""
    share = np.zeros(observation.shape, np.float32)
    if is_point(kernels).all():
        return share
    side, grey = _filter_side(kernels), observation.samples[0].mean(0)
    filters, when_blurred, when_sharp = _filters(resized(kernels[0].mean(0), side))
    cells = [
        (start + np.arange(n)) // _CELL - start // _CELL
        for start, n in zip(observation.origin, grey.shape, strict=True)
    ]
    canvas, (rows, columns) = tuple(map(fast_length, grey.shape)), grey.shape
    spectrum = forward(np.pad(grey, ((0, canvas[0] - rows), (0, canvas[1] - columns)), "edge"))
    in_stop_band, in_all = (
        _cell_means(inverse(spectrum * transfer(taps, canvas), canvas)[:rows, :columns] ** 2, cells)
        for taps in filters
    )
    noise = observation.noise
    variance = np.maximum(noise.dark.mean() + noise.gain.mean() * grey, noise.sigma.mean() ** 2)
    excess = in_stop_band - _NOISE_MARGIN * _cell_means(variance, cells)

    def sharper_than(limit: float, left_out: Array, min_support: float = 0) -> Array:
        """By cell, from 0 to 1, without the pixels whose filters reach `left_out` or the border."""
        marks, width = _cell_means(left_out.astype(np.float32), cells), side // 2 // _CELL + 1
        usable = ndimage.maximum_filter(marks, 2 * width + 1, mode="constant", cval=1) == 0
        above, total, support = (
            ndimage.uniform_filter(ndimage.uniform_filter(energy * usable, _WINDOW), _WINDOW)
            for energy in (excess, in_all, 1.0)
        )
        ratio = np.maximum(above, 1e-20) / np.maximum(total, 1e-10)
        sharpness = np.log(ratio / when_blurred) / np.log(when_sharp / when_blurred)
        return np.asarray(
            np.clip((sharpness - limit) / _RAMP + 0.5, 0, 1) * (support >= min_support)
        )

    # A saturated streak has sharp edges of its own, so it is no proof. Beside a place that is
    # plainly sharp, less evidence is enough.
    holes = ~observation.known[0]
    plain = sharper_than(_PLAIN, holes | observation.saturated[0].any(0), _MIN_SUPPORT)
    near = np.minimum(sharper_than(_LIKELY, holes), ndimage.maximum_filter(plain, _NEAR))
    sharp = ndimage.maximum_filter(near, _RIM)
    if sharp.any():
        ndimage.uniform_filter(sharp[np.ix_(*cells)], _FADE, output=share)
    return share.clip(0, 1)


def _filter_side(kernels: Array) -> int:
    return extent(kernels, lost=0.01) + 16


def _filters(kernel: Array) -> tuple[Array, float, float]:
    """Filters of unit norm for the gradient in the stop band and at all frequencies.

    Also gives the ratio of their energies on a scene with a 1/f spectrum, blurred and sharp.
    """
    side, shape = len(kernel), (2 * len(kernel),) * 2
    f = np.hypot(*frequencies(shape))
    mtf2, gradient = power(transfer(kernel, shape)), f * np.exp(-2 * (np.pi * _NOISE_BLUR * f) ** 2)
    taps = near_origin(
        np.stack([gradient * _STOP_BAND / (mtf2 + _STOP_BAND), gradient]), shape, side
    )
    from_edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 1
    taper = np.outer(*[np.sin(np.minimum(4 * from_edge / side, 1) * np.pi / 2) ** 2] * 2)
    taps = taper * (taps - (taps * taper).sum((1, 2), keepdims=True) / taper.sum())
    taps /= np.linalg.norm(taps, axis=(1, 2), keepdims=True)
    scene = np.exp(-4 * (np.pi * _LENS_BLUR * f) ** 2) / np.maximum(f, 0.01) ** 2
    responses = power(transfer(taps, shape)) * scene
    blurred, sharp = ((responses * gain).sum((1, 2)) for gain in (mtf2 + _PSF_ERROR, 1))
    return taps.astype(np.float32), blurred[0] / blurred[1], sharp[0] / sharp[1]


def _cell_means(values: Array, cells: list[Array]) -> Array:
    """The means of values (y, x) by cell. `cells` has the cell of each row, and of each column."""
    for axis, numbers in enumerate(cells):
        values = np.add.reduceat(values, np.unique(numbers, return_index=True)[1], axis)
    return np.asarray(values / np.outer(*map(np.bincount, cells)))
