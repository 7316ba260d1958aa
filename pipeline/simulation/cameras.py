"""What a camera, and then its owner, do to the light that reaches the sensor."""

from dataclasses import dataclass
from io import BytesIO
from typing import Self

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from ...stages.operators.arrays import Array
from .blurs import between

GAMMA = 2.2
_BAYER = np.array([[0, 1], [1, 2]])
_FROM_GREEN = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
_FROM_RED_OR_BLUE = np.outer([1, 2, 1], [1, 2, 1]) / 4


@dataclass(frozen=True)
class Camera:
    """The steps from light to samples, in their order. The defaults are a flawless scanner."""

    photons: float | None = None
    """The photons at full scale, if their noise matters."""
    read_noise: float = 0
    """The standard deviation of the noise that is the same at every level."""
    mosaic: bool = False
    """Each pixel records one colour, and the others are interpolated."""
    shoulder: float = 0
    """How softly highlights approach the clipping level."""
    gamma: float = 1
    contrast: float = 0
    """The depth of the S in the tone curve."""
    coring: float = 0
    """Noise reduction: fine detail below this amplitude is removed."""
    sharpening: float = 0
    """The amount of unsharp masking."""
    quality: int | None = None
    """The JPEG quality, if the picture is compressed."""
    zoom: float = 1
    """The picture is recorded so many times smaller, and enlarged afterwards."""
    bits: int = 8

    @classmethod
    def random_scanner(cls, rng: Generator) -> Self:
        """A linear instrument with white noise, which may grow with the light."""
        noise, bits = between(0.0015, 0.025, rng), int(rng.choice([8, 16]))
        if rng.random() < 0.25:
            return cls(photons=0.3 / noise**2, read_noise=noise / 4, bits=bits)
        return cls(read_noise=noise, bits=bits)

    @classmethod
    def random(cls, rng: Generator) -> Self:
        """A camera that takes photographs, from daylight to a dim room."""
        photons = between(300, 3e4, rng) if rng.random() < 0.3 else between(2e3, 5e4, rng)
        return cls(
            photons=photons,
            read_noise=rng.uniform(0, 3) / photons,
            mosaic=rng.random() < 0.5,
            shoulder=rng.choice([0, 0, 0.5, 2]),
            gamma=GAMMA,
            contrast=rng.uniform(0, 0.07),
            coring=rng.choice([0, 0, 0.005, 0.012]),
            sharpening=rng.uniform(-0.2, 0.7) * (rng.random() < 0.7),
            quality=int(rng.uniform(68, 99)) if rng.random() < 0.6 else None,
            zoom=between(1.05, 2, rng) if rng.random() < 0.15 else 1,
        )

    @property
    def lossy(self) -> bool:
        """Whether the file shows that it was compressed; an enlarged one is saved losslessly."""
        return self.quality is not None and self.zoom == 1

    def light_of(self, scene: Array, rng: Generator) -> Array:
        """The light that looks like `scene`. Small highlights become far brighter than white."""
        light = scene**self.gamma
        highlights = np.clip((light.min(-1, keepdims=True) - 0.75) / 0.25, 0, 1)
        if self.photons and highlights.mean() < 0.15:
            light = light * (1 + rng.uniform(0, 6) * highlights)
        return np.asarray(light)

    def record(self, light: Array, rng: Generator) -> Array:
        """The samples (y, x, c), as whole numbers."""
        signal = self._reduced(light).clip(0)
        if self.photons:
            signal = rng.poisson(self.photons * signal) / self.photons
        signal = signal + rng.normal(0, self.read_noise, signal.shape)
        if self.mosaic and signal.shape[-1] == 3:
            signal = _demosaiced(signal.clip(0, 1))
        values = self._developed(signal)
        detail = _detail(values)
        values += self.sharpening * detail
        values -= (1 + self.sharpening) * detail.clip(-self.coring, self.coring)
        if self.quality:
            values = _compressed(values, self.quality)
        return _quantised(_resized(values, light.shape[:2]), self.bits)

    def truth(self, light: Array, sharpened: bool = False) -> Array:
        """The picture, from 0 to 1, with this camera's tones and resolution but no other flaw."""
        values = self._developed(self._reduced(light))
        if sharpened:
            values += self.sharpening * _detail(values)
        return _resized(values.clip(0, 1), light.shape[:2]).clip(0, 1)

    def _reduced(self, light: Array) -> Array:
        return _resized(light, tuple(round(side / self.zoom) for side in light.shape[:2]))

    def _developed(self, light: Array) -> Array:
        light = light.clip(0)
        light = light / (1 + self.shoulder * light**2 / (1 + light)) ** 0.7
        values = light.clip(0, 1) ** (1 / self.gamma)
        return np.asarray(values - self.contrast * np.sin(2 * np.pi * values))


def _detail(values: Array) -> Array:
    return np.asarray(values - ndimage.gaussian_filter(values, 1, axes=(0, 1)))


def _demosaiced(signal: Array) -> Array:
    """Sample through a Bayer mosaic; interpolate green, then the other colours' excess over it."""
    y, x = np.indices(signal.shape[:2])
    recorded = _BAYER[y % 2, x % 2][..., None] == np.arange(3)
    mosaic = (signal * recorded).sum(-1)
    # The curvature of red and blue corrects the green between its samples.
    around = ndimage.convolve(mosaic, np.kron(_FROM_GREEN, [[1, 0], [0, 0]])[:5, :5], mode="mirror")
    green = ndimage.convolve(mosaic * recorded[..., 1], _FROM_GREEN, mode="mirror")
    green += ~recorded[..., 1] * (2 * mosaic - around) / 2
    excess = (mosaic - green)[..., None] * recorded
    colours = ndimage.convolve(excess, _FROM_RED_OR_BLUE[..., None], mode="mirror")
    return np.asarray(green[..., None] + colours)


def _resized(picture: Array, shape: tuple[int, ...]) -> Array:
    if picture.shape[:2] == shape:
        return picture
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in np.moveaxis(picture, -1, 0))
    resized = (plane.resize((shape[1], shape[0]), Image.Resampling.BICUBIC) for plane in planes)
    return np.dstack([np.asarray(plane) for plane in resized])


def _compressed(values: Array, quality: int) -> Array:
    file = BytesIO()
    Image.fromarray(_quantised(values, 8).squeeze()).save(file, "jpeg", quality=quality)
    return np.asarray(np.atleast_3d(np.asarray(Image.open(file))) / 255)


def _quantised(values: Array, bits: int) -> Array:
    return np.asarray(np.rint(values.clip(0, 1) * (2**bits - 1)), f"uint{bits}")
