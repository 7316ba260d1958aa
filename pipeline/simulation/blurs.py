"""Random motion blur and defocus, and the light that a scene casts through them."""

from itertools import product

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from ...stages.operators.arrays import Array


def between(low: float, high: float, rng: Generator) -> float:
    """A number that is evenly spread on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blur(picture: Array, kernel: Array) -> Array:
    """Convolve, and keep only the pixels that saw nothing beyond the picture."""
    kernel = np.atleast_3d(kernel) if picture.ndim == 3 else kernel
    return np.asarray(signal.fftconvolve(picture, kernel, "valid", axes=(0, 1)))


def expose(light: Array, kernel: Array, margin: int) -> Array:
    """The blurred light without `margin` pixels all round, which must hold the kernel's radius.

    Of two kernels, the first fades into the second from top to bottom.
    """
    if kernel.ndim == 3:
        top, bottom = (expose(light, each, margin) for each in kernel)
        return np.asarray(top + (bottom - top) * np.linspace(0, 1, len(top))[:, None, None])
    return blur(trimmed(light, margin - len(kernel) // 2), kernel)


def trimmed(picture: Array, margin: int) -> Array:
    """The picture without `margin` pixels all round."""
    return picture[margin : picture.shape[0] - margin, margin : picture.shape[1] - margin]


def disc(radius: float, side: int) -> Array:
    """Geometric defocus: each pixel holds the share of it that the disc covers."""
    fine = (np.arange(8 * side) + 0.5) / 8 - side / 2
    covered = (np.hypot(fine[:, None], fine) <= radius).reshape(side, 8, side, 8).sum(axis=(1, 3))
    return np.asarray(covered / covered.sum())


def random_trail(extent: float, rng: Generator) -> Array:
    """Shake, from nearly straight to tangled, with pauses, through a lens of some softness."""
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 1200)), rng.uniform(35, 160))
    velocity += rng.normal(size=(2, 1)) * velocity.std() * rng.choice([0, 0.5, 1, 4])
    path = velocity.cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= extent / np.ptp(path, axis=1).max()
    radius = int(np.abs(path).max()) + 4
    down, across = np.maximum(1 - abs(path[..., None] - np.arange(-radius, radius + 1)), 0)
    kernel = ndimage.gaussian_filter(down.T @ across, rng.choice([0, 0, 0, 0.5, 0.8, 1.2, 1.8]))
    return np.asarray(kernel / kernel.sum())


def random_defocus(radius: float, rng: Generator) -> Array:
    """A disc, a ring, a Gaussian or a wavefront's blur, about as wide as a disc of `radius`."""
    side, kind = 2 * int(1.8 * radius) + 9, rng.choice(["disc", "ring", "gaussian", "waves"])
    if kind == "waves":
        kernel = _wave_optics(radius, side, rng)
    elif kind == "gaussian":
        widths = radius / 2.4 * np.array([1, rng.choice([1, 1, 0.8])])
        kernel = np.outer(*(signal.windows.gaussian(side, width) for width in widths))
    else:
        kernel = disc(radius, side)
        if kind == "ring" and rng.random() < 0.5:
            inner = rng.uniform(0.4, 0.75)
            kernel = kernel - rng.uniform(0.4, 1) * inner**2 * disc(radius * inner, side)
        kernel = ndimage.gaussian_filter(np.maximum(kernel, 0), rng.uniform(0, 0.9))
    return np.asarray(kernel / kernel.sum())


def _wave_optics(radius: float, side: int, rng: Generator) -> Array:
    aperture = rng.uniform(0.15, 0.35)
    defocus, (astigmatism, spherical) = radius * aperture / 2.2, rng.normal(0, 0.1, 2)
    places = (fft.fftfreq(128)[:, None] * 1j + fft.fftfreq(128)) * np.exp(1j * rng.uniform(0, 3))
    spot = np.zeros((128, 128))
    for colour in rng.uniform(0.85, 1.15, 4):
        z = places / (aperture * colour)
        waves = defocus * abs(z) ** 2 + astigmatism * (z**2).real + spherical * abs(z) ** 4
        spot += abs(fft.fft2((abs(z) < 1) * np.exp(2j * np.pi * colour * waves))) ** 2
    near = np.arange(side) - side // 2
    fade = signal.windows.tukey(side, 0.3)
    return np.asarray(spot[np.ix_(near, near)] * np.outer(fade, fade))


def turned(kernel: Array, factor: complex) -> Array:
    """The kernel turned and shrunk about its middle by a complex `factor`, on the same support."""
    middle = len(kernel) // 2
    y, x = np.indices(kernel.shape) - middle
    places = (x + 1j * y) * factor + middle * (1 + 1j)
    kernel = ndimage.map_coordinates(kernel, [places.imag, places.real]).clip(0)
    return np.asarray(kernel / kernel.sum())


def uneven(kernel: Array, change: float, rng: Generator) -> Array:
    """(2, dy, dx): the kernel on two sides of a picture, turned and scaled by about `change`."""
    kernel = np.pad(kernel, 1 + int(change * len(kernel)))
    step = change * np.exp(2j * np.pi * rng.random())
    return np.array([turned(kernel, 1 - step), turned(kernel, 1 + step)])


def bright_field(scene: Array, radii: list[float], margin: int, rng: Generator) -> Array:
    """(radius, y, x, c): a stained section out of focus, by Abbe's sum over the lamp's points.

    The section also delays the light. That shows only out of focus, so no PSF explains it.
    """
    aperture, delay = rng.uniform(0.2, 0.35), rng.uniform(0.3, 1.1)
    density = scene.mean(-1) + rng.uniform(0, 2) * np.rot90(scene.mean(-1))
    density -= ndimage.gaussian_filter(density, 6)
    phase = np.exp(0.5j * delay * density / (density.std() + 1e-6))
    spectra = fft.fft2((np.sqrt(scene.clip(0, 1)).T * phase.T).astype(np.complex64))
    places = fft.fftfreq(len(scene))[:, None] * 1j + fft.fftfreq(len(scene))
    rim = aperture * rng.uniform(0.3, 0.6)
    lamps = rim * np.linspace(rng.uniform(0.02, 0.7), 1, 32) ** 0.5 * np.exp(2.4j * np.arange(32))
    pictures = np.zeros((len(radii), *spectra.shape))
    for (at, radius), lamp in product(enumerate(radii), lamps):
        squares = abs(places + lamp) ** 2
        pupil = (squares < aperture**2) * np.exp(1j * np.pi * radius / rim * squares)
        pictures[at] += abs(fft.ifft2(spectra * pupil.astype(np.complex64))) ** 2 / len(lamps)
    return pictures.swapaxes(1, 3)[:, margin:-margin, margin:-margin]
