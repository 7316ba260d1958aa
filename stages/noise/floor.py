"""The noise, measured at the frequencies that a known blur removes.

Flat areas understate noise that a camera smoothed only there, and overstate it in a picture that
is texture all over. The blur's zeros show it in every part of the picture.
"""

import numpy as np

from ..model import Array
from ..model.patch import Patch
from ..operators.fourier import frequencies
from ..scores.periodogram import angular_harmonics, periodogram
from ..scores.whittle import by_terms, fit_spectra

_SIDE, _STEPS = 64, 12
_LOWEST = 0.04  # cycles per pixel; the scene outweighs any noise below it
_HIGHEST = 0.22, 0.16  # resizing and compression spare the first; a great enlargement, the second


def noise_floors(frame: Patch, kernel: Array) -> Array | None:
    """White noise's standard deviation in a wide and in a narrow band of middle frequencies.

    It is fitted by Whittle's likelihood, beside a scene whose power follows a power law and varies
    with direction. The result is None if too little of the frame is known.
    """
    # The periodogram resolves the zeros of a kernel of up to half its side.
    side = max(_SIDE, 2 * len(kernel) + 2)
    if (spectrum := periodogram(frame, side)) is None:
        return None
    shape, blur_power = spectrum.taper.shape, spectrum.blur_power(kernel)
    radius, floors = np.hypot(*frequencies(shape)), []
    for highest in _HIGHEST:
        band = (radius > _LOWEST) & (radius < highest)
        measured, passed, slope = spectrum.measured[band], blur_power[band], np.log(radius[band])
        terms = np.stack([slope**0, slope - slope.mean(), *angular_harmonics(shape, 2)[:, band]])
        scene = np.full_like(measured, np.median((measured / passed)[slope < slope.min() + 0.5]))
        start = spectrum.noise_power[band]
        _, noise = fit_spectra(measured, passed, scene, start, [by_terms(terms)] * _STEPS)
        floors.append(spectrum.noise * np.sqrt(np.mean(noise / start)))
    return np.array(floors)
