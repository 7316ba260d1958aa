"""The fixed kinds of blur that the suites use. Nothing here uses unsmear's own operators."""

import numpy as np
from numpy.random import Generator
from pictures import middle
from scipy import fft, ndimage, signal

SUPPORT = 41
MARGIN = SUPPORT // 2
OFFSETS = np.arange(SUPPORT) - MARGIN


def inside(picture: np.ndarray) -> np.ndarray:
    """The pixels that a convolution keeps under a kernel of the full support."""
    return picture[MARGIN:-MARGIN, MARGIN:-MARGIN]


def noisy(picture: np.ndarray, sigma: float, rng: Generator) -> np.ndarray:
    return picture + rng.normal(0, sigma, picture.shape)


def shake(extent: float, rng: Generator, side: int = SUPPORT) -> np.ndarray:
    path = _wander(2, 1000, rng)
    kernel = middle(_exposure(*(path * extent / np.ptp(path, axis=1).max())), side)
    return kernel / kernel.sum()


def streak(length: float, degrees: float) -> np.ndarray:
    path = np.linspace(-0.5, 0.5, 1000) * length * np.exp(-1j * np.radians(degrees))
    return _exposure(path.imag, path.real)


def box(width: int) -> np.ndarray:
    return _separable(abs(OFFSETS) <= width // 2)


def gaussian(sigma: float) -> np.ndarray:
    return _separable(np.exp(-0.5 * (OFFSETS / sigma) ** 2))


def speckle(rng: Generator) -> np.ndarray:
    """A short exposure through air: Kolmogorov phase, 2.5 radians RMS, on a round pupil."""
    side = 128
    frequency = np.hypot(fft.fftfreq(side)[:, None], fft.fftfreq(side))
    amplitude = (frequency**2 + 0.005**2) ** (-11 / 12)
    phase = fft.ifft2(amplitude * fft.fft2(rng.normal(size=(side, side)))).real
    pupil = frequency < 1 / 4
    wave = np.where(pupil, np.exp(2.5j * phase / phase[pupil].std()), 0)
    star = np.abs(fft.fftshift(fft.fft2(wave))) ** 2
    rows, columns = (round(centre) + OFFSETS for centre in ndimage.center_of_mass(star))
    kernel = star[rows][:, columns] * _separable(signal.windows.tukey(SUPPORT))
    return kernel / kernel.sum()


def rolled(picture: np.ndarray, pixels: float, degrees: float, rng: Generator) -> np.ndarray:
    """A grey picture from a camera that both drifts and turns about its axis."""
    path = _wander(3, 64, rng)
    path /= np.ptp(path, axis=1, keepdims=True)
    height, width = picture.shape
    centre = complex(width - 1, height - 1) / 2
    places = inside(np.arange(width) + 1j * np.arange(height)[:, None]) - centre
    spline = ndimage.spline_filter(picture)

    def view(down: float, right: float, turn: float) -> np.ndarray:
        seen = places * np.exp(1j * np.radians(degrees * turn)) + centre
        seen += pixels * complex(right, down)
        where = [seen.imag, seen.real]
        return ndimage.map_coordinates(spline, where, mode="mirror", prefilter=False)

    return sum(view(*pose) for pose in path.T) / path.shape[1]


def _wander(axes: int, steps: int, rng: Generator) -> np.ndarray:
    """A path around the origin, whose velocity changes smoothly."""
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(axes, steps)), 0.06 * steps)
    path = np.cumsum(velocity, axis=1)
    return path - path.mean(axis=1, keepdims=True)


def _exposure(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The trail of a point, each of whose places is shared among the four nearest pixels."""
    down, across = (np.maximum(1 - abs(OFFSETS[:, None] - path), 0) for path in (rows, columns))
    trail = down @ across.T
    return trail / trail.sum()


def _separable(profile: np.ndarray) -> np.ndarray:
    return np.outer(profile, profile) / profile.sum() ** 2
