"""The spectrum of noise that resizing, demosaicing, noise reduction or compression has coloured.

Such steps are low-pass filters. They remove the finest noise and leave the coarser at its first
level, the plateau. They filter the scene alike, so the best restoration is that for white noise at
the plateau: the level at the finest frequencies would be far too low.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..model import Array
from ..model.recording import NOISE_FREQUENCIES

_ORDERS = 8  # the lowest DCT coefficients of a block along each axis
_RADIUS = np.hypot(*np.indices((_ORDERS, _ORDERS)))
_EVEN = np.indices((_ORDERS, _ORDERS)).sum(0) % 2 == 0
_EDGES = 1.9, 3.1, 4.3, 5.7, 7.3, 10
_BANDS = [(low < _RADIUS) & (high >= _RADIUS) for low, high in pairwise(_EDGES)]
_CENTRES = np.array([np.mean(_RADIUS[band] ** -2) ** -0.5 for band in _BANDS])
_QUIET_SHARE, _MIN_BLOCKS = 0.1, 48
_FLAT = 0.8  # white noise keeps at least this share of its power from one band to the next
ABOVE_ROUNDING = 3
"""A variance must be this many times that of rounding to count as the sensor's noise."""
_SAME_POWER = 1.6  # two measures of one noise differ by less than this factor
_MOSTLY_NOISE = 0.5  # of a band's power
_ROLL_OFF = 1.5  # the filter has begun to fall where the scene lets the noise be seen
# A scene's power falls by at least these powers of the frequency: a blurred one, and any.
_BLURRED_EXPONENT, _SHARP_EXPONENT = 3, 2
_WEAK = 0.03  # of the range: stronger noise shows its plateau so plainly that no blur is assumed


@dataclass(frozen=True)
class NoiseSpectrum:
    plateau: float
    """The variance at low frequencies; 0 if the scene hides it."""
    variances: Array
    """The variance at each of the recording's `NOISE_FREQUENCIES`."""
    level: float
    """The mean value of the flat areas in which these were measured."""
    is_white: bool = False
    """Whether noise above that of rounding fills the finest bands evenly, or too little is seen."""


def noise_spectrum(planes: Array, valid: Array, rounding: float) -> NoiseSpectrum:
    """The noise of planes (block, y, x). `rounding` is the variance that whole numbers add."""
    floor = ABOVE_ROUNDING * rounding
    fine, level = quiet_power(planes, valid, 8)
    if not fine.any() or fine[-1] > max(_FLAT * fine[-2], floor):
        return NoiseSpectrum(fine[-1], np.full(len(NOISE_FREQUENCIES), fine[-1]), level, True)
    coarse, _ = quiet_power(planes, valid, 16)
    # These two bands lie at one frequency. Noise has the same power in blocks of any size.
    spectra = [fine[1:], coarse] if coarse[-1] < _SAME_POWER * fine[1] else [fine[1:]]
    plateau = _plateau(spectra, floor, _BLURRED_EXPONENT)
    if plateau > (_WEAK * np.ptp(np.quantile(planes[valid][::7], [0.001, 0.999]))) ** 2:
        plateau = _plateau(spectra, floor, _SHARP_EXPONENT)
    return NoiseSpectrum(plateau, np.minimum([*coarse[1:4], *fine[2:]], plateau), level)


def _plateau(spectra: list[Array], floor: float, exponent: float) -> float:
    """The noise's power in the finest bands that are mostly noise, or else its best lower bound.

    From one band to the next the scene's power falls by `exponent`, and that of the noise does not
    rise. So whatever the next band holds beyond that fall is noise.
    """
    plateau = 0.0
    for power in spectra:
        centres = _CENTRES[-len(power) :]
        fall = (centres[:-1] / centres[1:]) ** exponent
        noise = np.clip((power[1:] - fall * power[:-1]) / (1 - fall), 0, power[:-1])
        noise *= power[1:] > floor
        if (clear := noise > _MOSTLY_NOISE * power[:-1]).any():
            return float(_ROLL_OFF * max(plateau, noise[clear][-2:].max()))
        plateau = max(plateau, noise.max())
    return float(_ROLL_OFF * plateau)


def quiet_power(planes: Array, valid: Array, side: int) -> tuple[Array, float]:
    """In the blocks of `side` that hold least scene: the power in each band, and the mean value.

    Half of the coefficients choose the blocks in which the other half is measured. For noise the
    halves are independent, so the choice does not bias the measure.
    """
    # Blocks straddle JPEG's grid, inside which the fine coefficients are simply zero.
    if min(planes.shape[1:]) < side + 4:
        return np.zeros(len(_BANDS)), 0
    blocks, whole = (
        sliding_window_view(a[:, 4:, 4:], (side, side), axis=(1, 2))[:, ::8, ::8]
        for a in (planes, valid)
    )
    blocks = blocks[whole.all((3, 4))]
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]  # padding and painted areas hold no noise
    if len(blocks) < _MIN_BLOCKS:
        return np.zeros(len(_BANDS)), 0
    basis = fft.dct(np.eye(side, dtype=np.float32), axis=0, norm="ortho")[:_ORDERS]
    energy = np.square(basis @ (blocks - blocks[:, :1, :1]) @ basis.T)
    relative = energy / np.maximum(np.median(energy, 0), np.float32(1e-30))
    count = max(int(_QUIET_SHARE * len(blocks)), _MIN_BLOCKS)
    quiet = np.empty((count, _ORDERS, _ORDERS))
    for half in (_EVEN, ~_EVEN):
        structure = relative[:, half & (_RADIUS > 0) & (_EDGES[3] > _RADIUS)].sum(1)
        chosen = np.argsort(structure)[:count]
        quiet[:, ~half] = energy[chosen][:, ~half]
    return np.array([_robust_variance(quiet[:, band]) for band in _BANDS]), blocks[chosen].mean()


def _robust_variance(squares: Array) -> float:
    """The variance of normal values from their squares, without those beyond three deviations."""
    variance = np.quantile(squares, 0.8) / 1.64
    for _ in range(2):
        variance = squares[squares <= 9 * variance].mean() / 0.973
    return float(variance)
