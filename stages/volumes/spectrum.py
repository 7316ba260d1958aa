"""What a stack's spectrum tells about its PSF, without restoring anything.

The power, averaged over rings around the optical axis, is modelled as S·|H|² + N. The specimen's
spectrum S is smooth. The noise N has a level for each ring: whatever varies from one exposure to
the next, such as flicker and jitter, is white along z, unless the planes were interpolated. Both
are fitted anew for each transfer function H, so H is judged by what they cannot imitate: its
support and its missing cone.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..model import Array
from ..operators.arrays import Shape
from ..operators.fourier import forward, frequencies, inverse, power, sectors_of, transfer
from ..operators.voxels import within

_FIRST_RING = 2  # the taper mixes the mean into those before it
_LAST_FREQUENCY = 0.45  # cycles per pixel
_MODEL_VARIANCE = 0.005  # of the logarithm of the power, which no number of samples averages away
_RING_LEAKAGE = 0.1, 0.8, 0.1  # how the lateral taper spreads a ring's power over its neighbours
_MIN_SMOOTHING = 0.15
_SECTORS = 16
_MAX_STEPS = 30
_SIGNIFICANT = 20  # in χ², whose neighbouring terms are not independent


class SpectrumFit(NamedTuple):
    misfit: float
    """The reduced χ² of the power's logarithm: about 1 if the PSF fits."""
    elongation: float
    """By how many nats the specimen's power must be lower along z than across it."""


class StackSpectrum:
    """The spectrum of a window (z, y, x) of one channel."""

    def __init__(self, voxels: Array, aspect: float) -> None:
        """`aspect` is the plane spacing over the pixel size; a rough value will do."""
        self.shape = planes, rows, columns = voxels.shape
        axial_taper, side = _taper(planes, 1), min(rows, columns)
        tapered = (voxels - voxels.mean((1, 2), keepdims=True)) * axial_taper[:, None, None]
        self._spectrum = forward(tapered * np.outer(_taper(rows, 0.5), _taper(columns, 0.5)), 3)
        numbers = np.arange(_FIRST_RING, int(_LAST_FREQUENCY * side))
        self.rings = numbers / side
        """The radius of each ring, in cycles per pixel."""
        self._ring_of = np.rint(np.hypot(*frequencies((rows, columns))) * side).astype(int)
        self._members = (self._ring_of.reshape(-1, 1) == numbers).astype(np.float32)
        self._power = np.maximum(self._ring_means(power(self._spectrum)), 1e-30)
        self._weights = (1 / (2 * self._members.sum(0)) + _MODEL_VARIANCE) ** -0.5
        self._leakage = _axial_leakage(axial_taper)
        axial = np.arange(planes + 1) / (2 * planes * aspect)
        self._smoothing = 1 + np.cos(2 * np.pi * fft.rfftfreq(planes))[:, None]  # a term of log N
        outermost = np.log(self._power[:, -3:]).mean(1)
        self._outer_fall = float(np.polyfit(self._smoothing.ravel(), outermost, 1)[0])
        self.ends_in_white_noise = self._outer_fall < _MIN_SMOOTHING
        """False if the outermost rings fall along z: by interpolation, or from sharp detail."""
        self._terms = _specimen_terms(*np.broadcast_arrays(axial[:, None], self.rings))
        self._elongation_terms = self._mean_fall_along_z(axial[::2, None])

    def misfit_of_kernel(self, kernel: Array) -> float:
        """The reduced χ² of the power's logarithm under a PSF (dz, dy, dx): about 1 if it fits."""
        shape = 2 * self.shape[0], *self.shape[1:]
        return self._fit(self._ring_means(power(_transfer(kernel, shape)))).misfit

    def fit_of_planes(self, transfers: Array) -> SpectrumFit:
        """The fit under a round PSF, given as each plane's transfer function (dz, ring)."""
        return self._fit(power(fft.rfft(transfers, 2 * self.shape[0], axis=0)))

    def evidence(self, before: float, after: float) -> float:
        """How clearly the misfit `after` is better than `before`; above 1 it is significant.

        It is the fall of log χ², divided by χ² where that exceeds 1: a model that fits badly is
        trusted less. Evidence adds up along any chain of misfits.
        """
        first, second = (np.log(one) if one < 1 else 1 - 1 / one for one in (before, after))
        return float(self._power.size * (first - second) / _SIGNIFICANT)

    def skewness(self, kernels: list[Array]) -> Array:
        """The whitened stack's third moment after a matched filter for each mirror image of a PSF.

        The power cannot tell a PSF from its half turn, but the right phases give the highest peaks.
        All moments are in units of the first one's standard deviation.
        """
        signal_share = np.maximum(1 - self._rough_noise(0) / self._power, 0)
        white = self._whitened(self._spectrum, signal_share)
        moments = []
        for kernel in kernels:
            matched = self._whitened(_transfer(kernel, self.shape), signal_share).conj()
            peaks = inverse(white * matched, self.shape, overwrite=True).astype(float)
            moments.append([np.mean(peaks * peaks), np.mean(peaks * peaks * peaks)])
        second, third = np.transpose(moments)
        return np.asarray(np.abs(third) / max(second[0] ** 1.5, 1e-300))

    def _whitened(self, spectrum: Array, levels: Array) -> Array:
        """A spectrum scaled to `levels` in each ring, and to one power in every lateral direction.

        Otherwise, fibres that run one way would be taken for an astigmatic PSF.
        """
        gain = np.sqrt(levels / np.maximum(self._ring_means(power(spectrum)), 1e-30))
        gain = np.pad(gain, [(0, 0), (_FIRST_RING, max(self.shape))]).astype(np.float32)
        axial = np.minimum(np.arange(len(spectrum)), np.arange(len(spectrum), 0, -1))
        spectrum = spectrum * gain[axial][:, self._ring_of]
        sectors = sectors_of(self.shape[1:], _SECTORS)
        totals = np.bincount(sectors.ravel(), power(spectrum).sum(0).ravel())
        return np.asarray(spectrum / np.sqrt(totals + 1e-30).astype(np.float32)[sectors])

    def _mean_fall_along_z(self, axial: Array) -> Array:
        """How far each term of log S lies below its value for a lateral frequency as high.

        The mean is over the frequencies that stand above the noise, and favours the steep ones.
        """
        radius = np.hypot(axial, self.rings)
        fall = _specimen_terms(0 * radius, radius) - self._terms[::2]
        weights = np.maximum(1 - 3 * self._rough_noise(0) / self._power, 0) * (axial / radius) ** 2
        return np.asarray(np.tensordot(weights, fall) / (weights.sum() + 1))

    def _fit(self, passed: Array) -> SpectrumFit:
        """The fit under |H|² (axial frequency, ring).

        Its axial frequencies are twice as dense as the window's, so that leakage can be modelled.
        """
        passed = ndimage.convolve1d(passed / passed.max(), _RING_LEAKAGE, mode="nearest") + 1e-12
        starts = (0,) if self.ends_in_white_noise else (0, self._outer_fall)
        return min(self._fit_from(passed, smoothing) for smoothing in starts)

    def _rough_noise(self, smoothing: float) -> Array:
        """A first guess at N: the lowest power in each ring, with a given shape along z."""
        shape = np.exp(smoothing * self._smoothing)
        return np.asarray(shape * np.sort(self._power / shape, 0)[: self.shape[0] // 8 + 1].mean(0))

    def _fit_from(self, passed: Array, smoothing: float) -> SpectrumFit:
        """Fit S and N by Levenberg and Marquardt's method."""
        measured, noise = self._power, self._rough_noise(smoothing)
        signal = np.log(np.maximum(measured - noise, noise) / (self._leakage @ passed))
        weights = self._weights * np.maximum(1 - 2 * noise / measured, 0.01)
        terms = (self._terms[::2] * weights[..., None]).reshape(weights.size, -1)
        start = _damped_solution(terms.T @ terms, terms.T @ (signal * weights).ravel(), 0.01)
        values, damping = np.concatenate([start, [smoothing], np.log(noise[-1])]), 10.0
        residual, normal, gradient = self._linearised(values, passed)
        for _ in range(_MAX_STEPS):
            moved = values + _damped_solution(normal, gradient, damping)
            trial = self._linearised(moved, passed)
            if (gain := np.square(residual).sum() - np.square(trial[0]).sum()) < 0:
                damping *= 10
                continue
            values, (residual, normal, gradient), damping = moved, trial, max(damping / 10, 0.1)
            if damping < 1 and gain < np.square(residual).mean() / 2:
                break
        elongation = self._elongation_terms @ values[: len(start)]
        return SpectrumFit(float(np.square(residual).mean() + 1e-9), float(elongation))

    def _linearised(self, values: Array, passed: Array) -> tuple[Array, Array, Array]:
        """The weighted residual r of the power's logarithm, and JᵀJ and Jᵀr for the Jacobian J.

        A level of the noise acts on its own ring alone, so its part of JᵀJ is diagonal.
        """
        count = self._terms.shape[-1]
        signal = passed * np.exp((self._terms @ values[:count]).clip(-100, 100))
        noise = np.exp((values[count] * self._smoothing + values[count + 1 :]).clip(-100, 100))
        expected = self._leakage @ signal + noise
        residual, scale = self._weights * np.log(self._power / expected), self._weights / expected
        by_specimen = np.tensordot(self._leakage, signal[..., None] * self._terms, 1)
        by_level = noise * scale
        shared = np.dstack([by_specimen * scale[..., None], by_level * self._smoothing])
        mixed, flat = np.einsum("zr,zrt->rt", by_level, shared), shared.reshape(-1, count + 1)
        normal = np.block([[flat.T @ flat, mixed.T], [mixed, np.diag((by_level**2).sum(0))]])
        return residual, normal, np.append(flat.T @ residual.ravel(), (by_level * residual).sum(0))

    def _ring_means(self, values: Array) -> Array:
        """(axial frequency, ring): means over rings, and over both signs of the axial frequency."""
        means = values.reshape(len(values), -1) @ self._members / self._members.sum(0)
        axial = np.arange(len(values) // 2 + 1)
        return np.asarray((means[axial] + means[-axial]) / 2, float)


def _specimen_terms(axial: Array, lateral: Array) -> Array:
    """The terms of log S: a bent power law, a Gaussian fall, and a dependence on the direction."""
    radius = np.hypot(axial, lateral)
    law, tilt = np.log(10 * radius), axial / radius
    radial = law**0, law, law**2, law**3, 20 * radius**2
    directional = 20 * axial**2, tilt**2, tilt**2 * law, np.log(lateral / radius)
    return np.stack(radial + directional, -1)


def _taper(length: int, share: float) -> Array:
    """Tukey's window: `share` of the length lies in its two cosine flanks."""
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.minimum(from_edge / (share * length), 0.5) * np.pi).astype(np.float32) ** 2


def _axial_leakage(taper: Array) -> Array:
    """How much of the power at each dense axial frequency (column) a taper moves to each row."""
    planes = len(taper)
    spread = power(fft.fft(taper, 2 * planes))
    rows, columns = 2 * np.arange(planes // 2 + 1)[:, None], np.arange(planes + 1)
    from_negative = spread[(rows + columns) % (2 * planes)] * (columns % planes > 0)
    return np.asarray((spread[rows - columns] + from_negative) / spread.sum(), float)


def _transfer(kernel: Array, shape: Shape) -> Array:
    return transfer(within(kernel, [(side - 1) // 2 for side in shape]), shape)


def _damped_solution(normal: Array, gradient: Array, damping: float) -> Array:
    """The x that minimises ‖J·x − r‖² + damping · ‖x‖², given JᵀJ and Jᵀr."""
    return np.asarray(np.linalg.solve(normal + damping * np.eye(len(normal)), gradient))
