"""Fluorescent cells and beads under a widefield microscope."""

import numpy as np
from scipy import ndimage

from ...stages.model import Array
from ...stages.operators.diffraction import Microscope
from ...stages.operators.fourier import fast_length, forward, inverse, transfer
from ..formats.base.metadata import Metadata
from ..formats.base.optics import ChannelOptics

SHAPE = 32, 160, 224
_VOXEL = 0.25, 0.1, 0.1  # in micrometres
_APERTURE, _OIL = 1.3, 1.515
_EMISSIONS = {"tubulin": 520, "nucleus": 460}
_OFFSET, _GAIN, _READ_NOISE = 100, 2, 3
_CENTRES = np.array([(4, 6.5, 6), (4, 9.5, 16)])  # of the nuclei, in micrometres
_RADII = np.array([2.2, 2.8, 3.4])

METADATA = Metadata(
    planes=SHAPE[0],
    plane_spacing=_VOXEL[0],
    pixel_size=_VOXEL[1:],
    unit="micrometer",
    channel_names=tuple(_EMISSIONS),
    channel_colours=("00FF00", "FF00FF"),
    optics=tuple(
        ChannelOptics(aperture=_APERTURE, immersion_index=_OIL, emission=nm, microscope="widefield")
        for nm in _EMISSIONS.values()
    ),
)


def draw_cells(rng: np.random.Generator) -> Array:
    """Photons (c, z, y, x): filaments that wind around two nuclei, and the nuclei's envelopes."""
    places = np.moveaxis(np.indices(SHAPE), 0, -1) * _VOXEL
    radius = np.min([np.linalg.norm((places - c) / _RADII, axis=-1) for c in _CENTRES], 0)
    spots = ndimage.gaussian_filter(rng.normal(size=SHAPE), (0.8, 2, 2))
    nuclei = np.exp(-(((radius - 1) / 0.05) ** 2)) + (radius < 0.9) * (spots > 2 * spots.std())
    paths = []
    for centre in np.repeat(_CENTRES, 26, 0):
        heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.02, 700).cumsum()
        steps = np.stack([np.full(700, rng.normal(0, 0.1)), np.sin(heading), np.cos(heading)], 1)
        start = centre + 1.1 * _RADII * steps[0] + (rng.choice([-1.5, 0, 0, 1.5]), 0, 0)
        paths.append(start + 0.015 * steps.cumsum(0))
    edges = [step * np.arange(n + 1) for n, step in zip(SHAPE, _VOXEL, strict=True)]
    filaments = ndimage.gaussian_filter(np.histogramdd(np.vstack(paths), edges)[0], 0.7)
    return np.stack([3000 * filaments, 1200 * nuclei]).astype(np.float32)


def draw_beads(rng: np.random.Generator) -> Array:
    """Photons (c, z, y, x) of six points that shine in both channels."""
    beads = np.zeros((len(_EMISSIONS), *SHAPE), np.float32)
    for place in np.ndindex(2, 3):
        row, column = (np.add(place, 0.5) * (80, 74) + rng.integers(-6, 7, 2)).astype(int)
        beads[:, SHAPE[0] // 2, row, column] = rng.uniform(1.5e5, 2e5)
    return beads


def recorded(photons: Array, rng: np.random.Generator) -> Array:
    """The camera's samples (z, c, y, x) of photons (c, z, y, x)."""
    channels = []
    for own, emission in zip(photons, _EMISSIONS.values(), strict=True):
        psf = Microscope(_APERTURE, _OIL, emission / 1000).psf(_VOXEL, SHAPE[0] - 1)
        canvas = tuple(fast_length(n + k // 2) for n, k in zip(SHAPE, psf.shape, strict=True))
        padded = np.pad(own, [(0, side - n) for side, n in zip(canvas, SHAPE, strict=True)])
        light = inverse(forward(padded, 3) * transfer(psf, canvas), canvas)[*map(slice, SHAPE)]
        channels.append(rng.poisson(light.clip(0)))
    return as_samples(np.stack(channels) + rng.normal(0, _READ_NOISE / _GAIN, photons.shape))


def as_samples(photons: Array) -> Array:
    return np.asarray((_OFFSET + _GAIN * photons).round().clip(0, 65535), np.uint16).swapaxes(0, 1)
