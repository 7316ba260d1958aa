"""The picture's data terms, kept up to date as single pixels change (Xiao et al. 2015, eq. 6)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...model import Array
from ...operators.fourier import convolve

_NEGLIGIBLE_MASS = 1e-3


class Taps(NamedTuple):
    """The kernels' pixels that are not zero: where a pixel's light lands in all frames."""

    offsets: Array
    """(c, tap): from a site of the flattened picture into the flattened frames, less `back`."""
    amounts: Array
    back: int
    """The flat offset from a kernel's corner to its origin."""
    plane: int
    """Pixels in one channel."""
    share: float
    """The weight of one frame."""


class LinearMisfit(NamedTuple):
    """The mean over frames of ‖h ∗ u − g‖² on trusted pixels."""

    taps: Taps
    residual: Array
    """Zero where not trusted."""
    trusted: Array
    curvature: Array
    """For each site, the sum of the squared taps that land on trusted pixels."""

    def change(self, values: Array, site: int, quantum: float) -> tuple[float, float]:
        c, residual = site // self.taps.plane, self.residual[site - self.taps.back :]
        offsets, amounts = self.taps.offsets[c], self.taps.amounts[c]
        slope = np.float32(0)
        for tap in range(len(offsets)):
            slope += amounts[tap] * residual[offsets[tap]]
        linear, square = 2 * quantum * slope, quantum * quantum * self.curvature[site]
        return self.taps.share * (square + linear), self.taps.share * (square - linear)

    def accept(self, site: int, amount: float) -> None:
        c, first = site // self.taps.plane, site - self.taps.back
        residual, trusted = self.residual[first:], self.trusted[first:]
        offsets, amounts = self.taps.offsets[c], self.taps.amounts[c]
        for tap in range(len(offsets)):
            if trusted[offsets[tap]]:
                residual[offsets[tap]] += np.float32(amount) * amounts[tap]


class SensorMisfit(NamedTuple):
    """The squared misfit for a sensor that clips (eq. 21), or counts photons (eq. 23)."""

    taps: Taps
    predicted: Array
    recorded: Array
    """After the Anscombe transform, if there is one."""
    trusted: Array
    clipped: Array
    """Where any prediction above the recorded value is right."""
    pedestal: float
    """See `anscombe`; zero for Gaussian noise."""
    darkest: float
    """No sample goes below this, or a clipped light would be explained by stripes."""

    def change(self, values: Array, site: int, quantum: float) -> tuple[float, float]:
        c, first = site // self.taps.plane, np.uint64(site - self.taps.back)
        offsets, amounts = self.taps.offsets[c], self.taps.amounts[c]
        up = down = 0.0
        for tap in range(len(offsets)):
            at = first + offsets[tap]
            if self.trusted[at]:
                light, more = self.predicted[at], quantum * amounts[tap]
                sensor = self.recorded[at], self.clipped[at], self.pedestal
                now = _squared_error(light, *sensor)
                up += _squared_error(light + more, *sensor) - now
                down += _squared_error(light - more, *sensor) - now
        down = down if values[site] - quantum >= self.darkest else math.inf
        return self.taps.share * up, self.taps.share * down

    def accept(self, site: int, amount: float) -> None:
        c, predicted = site // self.taps.plane, self.predicted[site - self.taps.back :]
        offsets, amounts = self.taps.offsets[c], self.taps.amounts[c]
        for tap in range(len(offsets)):
            predicted[offsets[tap]] += amount * amounts[tap]


@dataclass(frozen=True)
class Observations:
    """Frames (frame, c, y, x) on the picture's own grid, and what to make of each pixel."""

    observed: Array
    trusted: Array
    clipped: Array | None = None
    photons: float | None = None
    """The count that the value 1 stands for, if the noise is Poisson's."""


def misfit_for(
    picture: Array, kernels: Array, observations: Observations
) -> LinearMisfit | SensorMisfit:
    """The data term of a picture (c, y, x) that changes no nearer its edge than a PSF's radius."""
    kernels = _without_faint_taps(kernels)
    taps = _taps(kernels, picture.shape)
    predicted = convolve(picture, kernels)
    trusted = np.broadcast_to(observations.trusted, predicted.shape)
    if observations.clipped is None and observations.photons is None:
        residual = (predicted - observations.observed) * trusted
        reach = convolve(trusted.astype(np.float32), kernels[..., ::-1, ::-1] ** 2).sum(0)
        return LinearMisfit(taps, residual.ravel(), trusted.flatten(), np.maximum(reach, 0).ravel())
    pedestal = pedestal_for(observations.photons) if observations.photons else 0.0
    recorded = anscombe(observations.observed, pedestal) if pedestal else observations.observed
    clipped = np.zeros_like(trusted) if observations.clipped is None else observations.clipped
    darkest = min(float(observations.observed.min()), 0.0)
    arrays = predicted.ravel(), recorded.flatten(), trusted.flatten(), clipped.flatten()
    return SensorMisfit(taps, *arrays, pedestal, darkest)


def pedestal_for(photons: float) -> float:
    """The Anscombe transform's 3/8 photon (eq. 22), in the picture's units."""
    return 3 / (8 * photons)


def anscombe(light: Array, pedestal: float) -> Array:
    """The Anscombe transform (eq. 22), divided by 2√photons.

    Its slope is 1 at a quarter of full scale, so the priors' weights suit both kinds of noise.
    """
    return np.asarray(np.sqrt(np.maximum(light, 0) + pedestal))


@register_jitable
def _squared_error(light: float, recorded: float, clipped: bool, pedestal: float) -> float:
    if pedestal:
        # Odd about zero, so that a prediction below it is still drawn back.
        light = math.copysign(math.sqrt(abs(light + pedestal)), light + pedestal)
    error = min(light - recorded, 0) if clipped else light - recorded
    return error * error


def _without_faint_taps(kernels: Array) -> Array:
    """Drop the pixels that hold the faintest thousandth of the light, to speed up each sample."""
    ordered = np.sort(np.abs(kernels).reshape(*kernels.shape[:2], -1))
    kept = np.where(ordered.cumsum(-1) > _NEGLIGIBLE_MASS, ordered, np.inf)
    strong = kernels * (np.abs(kernels) >= kept.min(-1)[..., None, None])
    return np.asarray(strong / strong.sum((-2, -1), keepdims=True), np.float32)


def _taps(kernels: Array, shape: tuple[int, ...]) -> Taps:
    channels, rows, columns = shape
    by_channel = np.broadcast_to(kernels.swapaxes(0, 1), (channels, *kernels[:, 0].shape))
    most = np.count_nonzero(by_channel, (1, 2, 3)).max()
    offsets, amounts = np.zeros((channels, most), np.uint32), np.zeros((channels, most), np.float32)
    for c, own in enumerate(by_channel):
        places = np.argwhere(own)
        offsets[c, : len(places)] = places @ (channels * rows * columns, columns, 1)
        amounts[c, : len(places)] = own[own != 0]
    back = kernels.shape[-1] // 2 * (columns + 1)
    return Taps(offsets, amounts, back, rows * columns, 1 / len(kernels))
