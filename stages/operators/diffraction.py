"""A fluorescence microscope's PSF, by scalar Debye theory with Gibson and Lanni's path difference.

Lengths are in micrometres.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from math import ceil

import numpy as np

from .arrays import Array

OPEN_PINHOLE = 10.0
"""In Airy units. A wider pinhole is modelled as this one."""

_LOBES = 10, 4  # of the axial profile that are kept on each side: widefield, confocal
_CONE = 2 / 3  # the share of the last plane's radius that is kept
_MAX_RADIUS = 128
_SAMPLES_PER_RESOLUTION = 32  # radial samples in λ / NA


@dataclass(frozen=True)
class Microscope:
    aperture: float
    immersion_index: float
    emission: float
    specimen_index: float | None = None
    depth: float = 0
    """Below the coverslip; negative if the planes run towards the objective."""
    excitation: float | None = None
    """The exciting wavelength of a confocal microscope; a widefield one has None."""
    pinhole: float = 0
    """The pinhole's diameter in Airy units."""
    pinhole_is_assumed: bool = False

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.emission / self.aperture

    @property
    def axial_lobe(self) -> float:
        """The distance from the focus to the first minimum along the axis."""
        return float(self.emission / (self.immersion_index * (1 - np.cos(self._angle))))

    def psf(self, voxel: Sequence[float], max_planes: int | None = None) -> Array:
        """The PSF (dz, dy, dx), summed over each pixel, with the brightest plane in the middle."""
        reach = _LOBES[bool(self.excitation)] * self.axial_lobe + self.aberration
        planes = max(min(ceil(reach / voxel[0]), max_planes or _MAX_RADIUS, _MAX_RADIUS), 1)
        cone = _CONE * planes * voxel[0] * np.tan(min(self._angle, 1.3))
        wide = (5 + 2 * self.pinhole) * self.airy_radius
        radius = wide if self.excitation else max(wide, cone)
        radii = [int(np.clip(ceil(radius / step), 2, _MAX_RADIUS)) for step in voxel[1:]]
        return self.sampled(voxel, (planes, *radii))

    def sampled(self, voxel: Sequence[float], radii: Sequence[int]) -> Array:
        """The PSF within `radii` voxels of its peak: the radial profiles, summed over subpixels."""
        step = self.emission / self.aperture / _SAMPLES_PER_RESOLUTION
        fine = int(np.clip(max(voxel[1:]) / (6 * step), 3, 15)) | 1
        down, across = (
            np.abs(np.arange(-(fine // 2), fine * r + fine // 2 + 1)) * size / fine
            for r, size in zip(radii[1:], voxel[1:], strict=True)
        )
        distance = np.hypot(down[:, None], across)
        r = np.arange(0, distance.max() + self.pinhole * self.airy_radius + 2 * step, step)
        z = self._focus() + voxel[0] * np.arange(-radii[0], radii[0] + 1)
        below, share = np.divmod(distance / step, 1)
        below = below.astype(int)
        quadrants = np.array(
            [
                (line[below] * (1 - share) + line[below + 1] * share)
                .reshape(radii[1] + 1, fine, -1, fine)
                .sum((1, 3))
                for line in self.intensity(z, r)
            ],
            np.float32,
        )
        psf = np.pad(quadrants, [(0, 0), (radii[1], 0), (radii[2], 0)], "reflect")
        return np.asarray((psf[::-1] if self.depth < 0 else psf) / psf.sum(dtype=float), np.float32)

    def plane_transfers(self, spacing: float, planes: int, rings: Array, reach: float) -> Array:
        """(z, ring): the 2-D transfer functions of `planes` planes on each side of the focus.

        `rings` are spatial frequencies. The PSF is faded out toward `reach` from the axis.
        """
        step = self.emission / self.aperture / (16 if self.excitation else 8)
        r = np.arange(0, reach, step)
        z = self._focus() + spacing * np.arange(-planes, planes + 1)
        # Hankel's transform by the trapezoidal rule, with its end correction on the axis.
        weights = np.maximum(r, step / 12) * np.sin(np.pi * np.minimum(1 - r / reach, 0.5)) ** 2
        waves = _bessel_table(tuple(r), tuple(2 * np.pi * rings))
        return np.asarray(self.intensity(z, r) * weights @ waves)

    def intensity(self, z: Array, r: Array) -> Array:
        """The PSF (z, r), at the stage's positions `z` and at even distances `r` from the axis."""
        detected = self._focal_intensity(self.emission, z, r)
        if not self.excitation:
            return detected
        if self.pinhole * self.airy_radius > 2 * r[-1] / len(r):
            detected = detected @ _through_disc(r, self.pinhole * self.airy_radius).T
        return np.asarray(detected * self._focal_intensity(self.excitation, z, r))

    @property
    def _angle(self) -> float:
        """The half angle of the objective's cone of light."""
        return float(np.arcsin(min(self.aperture / self.immersion_index, 1)))

    @property
    def aberration(self) -> float:
        """Roughly how far apart a mismatch of indices puts the foci of the rays."""
        return abs(
            self.depth * (1 - self.immersion_index / (self.specimen_index or self.immersion_index))
        )

    def _focus(self) -> float:
        """The stage's position at which a point at `depth` is brightest."""
        if not self.aberration:
            return abs(self.depth)
        focus, reach = abs(self.depth), 4 * self.aberration + self.axial_lobe
        for count in (201, 21):
            z = focus + np.linspace(-reach, reach, count)
            focus, reach = (
                z[self._focal_intensity(self.emission, z, np.zeros(1)).argmax()],
                z[1] - z[0],
            )
        return float(focus)

    def _focal_intensity(self, wavelength: float, z: Array, r: Array) -> Array:
        """(z, r): the widefield intensity, by Gaussian quadrature of the Debye integral."""
        index, wavenumber = self.immersion_index, 2 * np.pi / wavelength
        turns = (np.abs(z - abs(self.depth)).max() + r.max() + 4 * self.aberration) / wavelength
        nodes, weights = _gauss_legendre(32 * min(ceil(1 + index * turns / 6), 64))
        angles = (nodes + 1) * self._angle / 2
        across, along = index * np.sin(angles), index * np.cos(angles)
        # Rays beyond the critical angle decay in the specimen.
        within = np.sqrt((self.specimen_index or index) ** 2 - across**2 + 0j)
        decay = np.exp(-wavenumber * abs(self.depth) * within.imag)
        amplitude = (weights * np.sqrt(along) * across * decay).clip(1e-20).astype(np.float32)
        path = abs(self.depth) * within.real - z[:, None] * along
        phase = (wavenumber * path).astype(np.float32)
        pupil = amplitude * np.stack([np.cos(phase), np.sin(phase)])
        waves = _bessel_table(tuple(wavenumber * across), tuple(r))
        return np.asarray(np.square(pupil @ waves, dtype=float).sum(0))


@dataclass(frozen=True)
class Optics:
    """The microscope behind each channel of a stack, and the stack's voxel (z, y, x)."""

    microscopes: tuple[Microscope | None, ...]
    voxel: tuple[float, float, float]
    unmodelled: Mapping[int, str]
    """By channel, the reason why it has no microscope."""

    def kernels(self, max_planes: int | None = None) -> list[Array]:
        """Each channel's PSF. One without a microscope gets a point."""
        found = {one: one.psf(self.voxel, max_planes) for one in set(self.microscopes) if one}
        return [found[one] if one else np.ones((1, 1, 1), np.float32) for one in self.microscopes]


@cache
def _gauss_legendre(count: int) -> tuple[Array, Array]:
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return nodes, weights


@lru_cache(maxsize=12)
def _bessel_table(rows: tuple[float, ...], columns: tuple[float, ...]) -> Array:
    """J₀ of each product. A fit tries many microscopes that share a few such tables."""
    from scipy.special import j0

    return np.asarray(j0(np.outer(rows, columns)), np.float32)


def _through_disc(r: Array, radius: float) -> Array:
    """How much of each ring (column) lies in a disc whose centre is at each distance (row)."""
    cosine = (r[:, None] ** 2 + r**2 - radius**2) / np.maximum(2 * r[:, None] * r, 1e-30)
    return np.asarray(np.arccos(cosine.clip(-1, 1), dtype=np.float32) * r)
