"""Blurs and cameras drawn by chance, to fit on and to check with."""

from itertools import product

import blurs
import numpy as np
from numpy.random import Generator
from pictures import as_counts
from scipy import fft, ndimage, signal

GAMMA = 2.2


def between(low: float, high: float, rng: Generator) -> float:
    """Evenly spread on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_trail(extent: float, rng: Generator) -> np.ndarray:
    """Shake, from nearly straight to tangled, with pauses, through a lens of some softness."""
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 1200)), rng.uniform(35, 160))
    velocity += rng.normal(size=(2, 1)) * velocity.std() * rng.choice([0, 0.5, 1, 4])
    path = velocity.cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= extent / np.ptp(path, axis=1).max()
    radius = int(np.abs(path).max()) + 4
    down, across = np.maximum(1 - abs(path[..., None] - np.arange(-radius, radius + 1)), 0)
    kernel = ndimage.gaussian_filter(down.T @ across, rng.choice([0, 0, 0, 0.5, 0.8, 1.2, 1.8]))
    return kernel / kernel.sum()


def random_defocus(radius: float, rng: Generator) -> np.ndarray:
    """A disc, a ring, a Gaussian or a wavefront's blur, about as wide as a disc of `radius`."""
    side, kind = 2 * int(1.8 * radius) + 9, rng.choice(["disc", "ring", "gaussian", "waves"])
    if kind == "waves":
        kernel = _wave_optics(radius, side, rng)
    elif kind == "gaussian":
        widths = radius / 2.4 * np.array([1, rng.choice([1, 1, 0.8])])
        kernel = np.outer(*(signal.windows.gaussian(side, width) for width in widths))
    else:
        kernel = blurs.disc(radius, side)
        if kind == "ring" and rng.random() < 0.5:
            inner = rng.uniform(0.4, 0.75)
            kernel = kernel - rng.uniform(0.4, 1) * inner**2 * blurs.disc(radius * inner, side)
        kernel = ndimage.gaussian_filter(np.maximum(kernel, 0), rng.uniform(0, 0.9))
    return kernel / kernel.sum()


def _wave_optics(radius: float, side: int, rng: Generator) -> np.ndarray:
    aperture = rng.uniform(0.15, 0.35)
    defocus, (astigmatism, spherical) = radius * aperture / 2.2, rng.normal(0, 0.1, 2)
    places = (fft.fftfreq(128)[:, None] * 1j + fft.fftfreq(128)) * np.exp(1j * rng.uniform(0, 3))
    spot = np.zeros((128, 128))
    for colour in rng.uniform(0.85, 1.15, 4):
        z = places / (aperture * colour)
        waves = defocus * abs(z) ** 2 + astigmatism * (z**2).real + spherical * abs(z) ** 4
        spot += abs(fft.fft2((abs(z) < 1) * np.exp(2j * np.pi * colour * waves))) ** 2
    near = np.arange(side) - side // 2
    return spot[np.ix_(near, near)] * np.outer(*[signal.windows.tukey(side, 0.3)] * 2)


def uneven(kernel: np.ndarray, change: float, rng: Generator) -> np.ndarray:
    """(2, dy, dx): the kernel on two sides of a picture, turned and scaled by about `change`."""
    kernel = np.pad(kernel, 1 + int(change * len(kernel)))
    factor, middle = change * np.exp(2j * np.pi * rng.random()), len(kernel) // 2
    y, x = np.indices(kernel.shape) - middle
    places = ((x + 1j * y) * (1 + side * factor) + middle * (1 + 1j) for side in (-1, 1))
    pair = np.array([ndimage.map_coordinates(kernel, [at.imag, at.real]).clip(0) for at in places])
    return pair / pair.sum((1, 2), keepdims=True)


def expose(scene: np.ndarray, kernel: np.ndarray, margin: int) -> np.ndarray:
    """The blurred scene without `margin` pixels all round, which must hold the kernel's radius.

    Of two kernels, the first fades into the second from top to bottom.
    """
    if kernel.ndim == 3:
        top, bottom = (expose(scene, each, margin) for each in kernel)
        return top + (bottom - top) * np.linspace(0, 1, len(top))[:, None, None]
    spare = margin - len(kernel) // 2
    return blurs.blur(scene[spare : len(scene) - spare, spare : len(scene) - spare], kernel)


def scanned(
    scene: np.ndarray, kernels: list[np.ndarray], rng: Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Frames with even noise and no curve, as whole numbers, and their truth."""
    margin, sigma = max(k.shape[-1] for k in kernels) // 2, between(0.002, 0.03, rng)
    frames = [blurs.noisy(expose(scene, kernel, margin), sigma, rng) for kernel in kernels]
    return list(map(as_counts, frames)), expose(scene, np.ones((1, 1)), margin).clip(0, 1)


def photographed(
    scene: np.ndarray, kernels: list[np.ndarray], rng: Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """The same through a camera, with clipped highlights, photon noise and its own processing."""
    margin, light = max(k.shape[-1] for k in kernels) // 2, scene**GAMMA
    highlights = np.clip((light.min(-1, keepdims=True) - 0.75) / 0.25, 0, 1)
    if highlights.mean() < 0.06:
        light = light * (1 + rng.uniform(0, 4) * highlights)
    photons, bend, crispness = between(1e3, 3e4, rng), rng.uniform(0, 0.07), rng.uniform(-0.2, 0.7)
    coring, shoulder = rng.choice([0, 0.01]), rng.choice([0, 0, 0.5, 2])

    def developed(light: np.ndarray) -> np.ndarray:
        light = light / (1 + shoulder * light**2 / (1 + light)) ** 0.7
        values = light.clip(0, 1) ** (1 / GAMMA)
        return values - bend * np.sin(2 * np.pi * values)

    frames = []
    for kernel in kernels:
        frame = developed(rng.poisson(photons * expose(light, kernel, margin).clip(0)) / photons)
        detail = frame - ndimage.gaussian_filter(frame, 1, axes=(0, 1))
        frame += crispness * detail - (1 + crispness) * detail.clip(-coring, coring)
        frames.append(as_counts(frame))
    return frames, developed(expose(light, np.ones((1, 1)), margin))


def bright_field(scene: np.ndarray, radii: list[float], margin: int, rng: Generator) -> np.ndarray:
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
