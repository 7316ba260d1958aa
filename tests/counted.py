"""Small pictures of photon counts whose sharp content is known."""

import numpy as np
from scipy import ndimage
from shaken import blurred

SKY, OFFSET = 50, 100


def bell(sigma, size=15, stretch=1):
    y, x = np.indices((size, size)) - size // 2
    kernel = np.exp(-(y**2 + (x / stretch) ** 2) / (2 * sigma**2))
    return kernel / kernel.sum()


def stars(side=192, step=24, seed=0):
    """Photons above the sky, and the stars' places. They span a factor of 20 in brightness."""
    rng = np.random.default_rng(seed)
    places = np.mgrid[step // 2 + 4 : side - 12 : step, step // 2 + 4 : side - 12 : step]
    places = places.reshape(2, -1).T + rng.integers(-2, 3, (places[0].size, 2))
    light = np.zeros((side, side))
    light[*places.T] = np.geomspace(3e3, 6e4, len(places))
    return ndimage.gaussian_filter(light, 0.7), places


def exposed(light, kernel, gain=1.0, seed=0):
    """Samples with photon noise, a read noise of 2 photons and an offset."""
    rng = np.random.default_rng(seed)
    photons = rng.poisson(blurred(light + SKY, kernel, 0)) + rng.normal(0, 2, light.shape)
    return (OFFSET + gain * photons).astype("f4")


def fluxes(samples, places, radius=8):
    y, x = np.indices(samples.shape)
    above = samples - OFFSET - SKY
    return np.array(
        [above[np.hypot(y - row, x - column) <= radius].sum() for row, column in places]
    )


def root_error(samples, light):
    """The error of the photons' square root, in which faint and bright parts both count."""
    return np.std(np.sqrt(np.maximum(samples - OFFSET, 0)) - np.sqrt(light + SKY))
