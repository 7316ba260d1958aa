"""Correcting a given PSF that is turned or scaled a little."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field
from scipy import fft

from .. import journal
from ..blind.patch import Patch, channels_of, kernels_of
from ..fourier import fast_length, forward, gradient_power, inverse, power, transfer
from ..inputs import Inputs
from ..judge.evidence import edge_energy
from ..kernels import centroid, extent, normalised, odd, resized
from ..ports import Array, Patches, Psfs, label_psfs
from ..registry import Parameters, stage

Change = tuple[float, float]
"""An angle in degrees, and a scale."""
_ANGLES = (0, -5, 5, -10, 10, -15, 15, -20, 20)
_SCALES = tuple(1.08**step for step in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5))
_SOFTNESSES = (0, 0.6, 0.9, 1.2, 1.5)  # standard deviations in pixels
_HAZE = 1e-4
_LEAST_GAIN = 0.002  # nats per frequency
_LEAST_EDGE_GAIN = 0.01
_LEAST_MOVE = 0.06  # of the PSF's radius
_DOUBT = 0.004  # a corrected PSF is close, not exact


class Correct(Parameters):
    enabled: bool = Field(True, description="Set to false to use the PSF exactly as it is given.")


@dataclass(frozen=True)
class Spectrum:
    """A frame's mean periodogram, after a filter that flattens a typical scene's."""

    measured: Array
    taper: Array
    """The autocorrelation of the window that the periodograms were taken through."""
    noise: float

    def lenient_cost(self, kernel: Array) -> float:
        """The cost if the scene may be soft by itself, and favour some directions."""
        return min(self.cost(kernel, softness, harmonics=3) for softness in _SOFTNESSES)

    def cost(self, kernel: Array, softness: float = 0, harmonics: int = 0) -> float:
        """Whittle's negative log likelihood, with the scene's power law and the noise fitted."""
        shape = self.taper.shape
        roughness = gradient_power(*shape)
        passed = power(transfer(kernel, shape)) * np.exp(-roughness * softness**2)
        passed = forward(inverse(passed, shape) * self.taper).real
        keep = roughness > 4 * roughness[1, 0]
        passed, seen = np.maximum(passed[keep], 1e-12), self.measured[keep]
        floor, slope = roughness[keep] * self.noise**2, np.log(roughness[keep])
        low = slope <= slope.min() + 1
        # The blur's zeros are filled in a little, so that a near miss scores better than a far one.
        haze = _HAZE * np.mean(seen[low])
        terms = np.stack([np.ones_like(slope), slope, *_waves(shape, harmonics)[:, keep]])
        fit = np.zeros(len(terms) + 1)
        fit[0] = np.log(np.median(seen[low] / passed[low]) + 1e-20)
        seen = seen + haze
        for _ in range(6 + 2 * harmonics):
            signal, noise = passed * np.exp(fit[:-1] @ terms), floor * np.exp(fit[-1])
            variance = signal + noise + haze
            basis = np.vstack([signal * terms, noise]) / variance
            excess = np.minimum(seen / variance - 1, 10)
            step = np.linalg.solve(basis @ basis.T + np.eye(len(fit)), basis @ excess)
            fit += step.clip(-1.5, 1.5)
        return float(np.mean(np.log(variance) + seen / variance))


@lru_cache(maxsize=2)
def _waves(shape: tuple[int, int], harmonics: int) -> Array:
    """(term, y, x): cosines and sines of each frequency's direction."""
    direction = np.arctan2(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
    phases = 2 * np.arange(1, harmonics + 1)[:, None, None] * direction
    return np.concatenate([np.cos(phases), np.sin(phases)])


@stage("correct-psf")
def correct_psf(patches: Patches, psf: Psfs, settings: Correct, inputs: Inputs) -> Psfs:
    """Turn and scale a given PSF to fit the frame's spectrum, if that fits clearly better.

    A blur's zeros show in the spectrum whatever the scene. A field is used as it is.
    """
    psf = psf.sel(frame=patches["frame"].values)
    side = fast_length(max(4 * extent(psf.values, lost=0.01), 64))
    channels = channels_of(patches)[: psf.sizes["c"]]
    if (
        not settings.enabled
        or psf.sizes["patch"] > 1
        or len(channels) < psf.sizes["c"]
        or 1.5 * side > channels[0].side
    ):
        return psf
    kernels = resized(psf.values, odd(1.5 * psf.sizes["dy"])).copy()
    changed = np.zeros(psf.sizes["frame"], bool)
    for (channel, patch), frame in product(enumerate(channels), range(psf.sizes["frame"])):
        given = kernels_of(psf, channel)[frame, 0]
        if found := _correction(patch.of_frames([frame]), given, side, inputs.tone_curve):
            kernels[0, frame, channel] = resized(_changed(given, *found), kernels.shape[-1])
            changed[frame] = True
            _report(patches.attrs["names"][psf["frame"].values[frame]], *found)
    if not changed.any():
        return psf
    corrected = label_psfs(resized(kernels, extent(kernels)), frames=psf["frame"].values)
    return corrected.assign_coords(
        noise=("frame", np.hypot(patches["noise"].values, _DOUBT * changed))
    )


def _correction(frame: Patch, given: Array, side: int, compressed: bool) -> Change | None:
    spectrum = _spectrum(frame.value[0, 0], frame.known[0], float(frame.noise[0]), side)
    kernel = resized(given, min(extent(given), side // 2 | 1))
    found = _best_change(spectrum, kernel) if spectrum else None
    if found is None or not compressed:
        return found
    # Compression leaves zeros of its own in the spectrum, so the edges must agree.
    before, after = (edge_energy(frame, k[None, None]) for k in (kernel, _changed(kernel, *found)))
    return found if after < before - _LEAST_EDGE_GAIN else None


def _spectrum(pixels: Array, known: Array, noise: float, side: int) -> Spectrum | None:
    slopes = np.stack([np.diff(pixels, axis=0)[:, :-1], np.diff(pixels, axis=1)[:-1]])
    every = np.s_[..., :: side // 3, :: side // 3, :, :]
    whole = sliding_window_view(known[1:, 1:], (side, side))[every].mean((-2, -1)) > 0.99
    if whole.sum() < 4 or not slopes.any():
        return None
    window = np.outer(*[np.hanning(side + 2)[1:-1]] * 2).astype(np.float32)
    window /= np.linalg.norm(window)
    blocks = sliding_window_view(slopes, (side, side), axis=(1, 2))[every][:, whole]
    measured = power(forward(blocks * window)).sum(0).mean(0)
    return Spectrum(measured, inverse(power(forward(window)), window.shape), noise)


def _best_change(spectrum: Spectrum, kernel: Array) -> Change | None:
    """The change that fits best; None if the kernel will do as it is."""
    if extent(kernel, lost=0.01) < 5:
        return None

    @cache
    def cost(change: Change) -> float:
        return spectrum.cost(_changed(kernel, *change))

    turned = min(((angle, 1) for angle in _ANGLES), key=cost)
    scaled = min(((0, scale) for scale in _SCALES), key=cost)
    best: Change = min(turned, scaled, (turned[0], scaled[1]), key=cost)
    if cost((0, 1)) - cost(best) < _LEAST_GAIN / 4:
        return None
    for step in (3, 3, 1.5, 1.5, 0.75):
        (angle, scale), ratio = best, 1 + step / 80
        around = (
            (angle + step, scale),
            (angle - step, scale),
            (angle, scale * ratio),
            (angle, scale / ratio),
        )
        best = min(best, *around, key=cost)
    # A turn that gains little is the scene's own anisotropy.
    if cost((0, best[1])) - cost(best) < _LEAST_GAIN:
        best = 0, best[1]
    moved = np.hypot(np.radians(best[0]), np.log(best[1]))
    if cost((0, 1)) - cost(best) < _LEAST_GAIN or moved < _LEAST_MOVE:
        return None
    # A blur without zeros looks just like a softer scene, and a turn like the scene's grain.
    gain = spectrum.lenient_cost(kernel) - spectrum.lenient_cost(_changed(kernel, *best))
    return best if gain > _LEAST_GAIN else None


def _changed(kernel: Array, angle: float, scale: float) -> Array:
    """The kernel turned counterclockwise and scaled about its centroid.

    Each pixel's mass is spread from points within it, which keeps thin kernels thin.
    """
    if (angle, scale) == (0, 1):
        return kernel
    size = odd(len(kernel) * max(scale, 1) * (1 + abs(np.sin(np.radians(angle))))) + 2
    cos, sin = scale * np.cos(np.radians(angle)), scale * np.sin(np.radians(angle))
    centre, pixels = centroid(kernel), np.argwhere(kernel > 0)
    # A Fibonacci lattice has a row and a column of its own for every point.
    within = (np.outer(np.arange(55), (1, 34)) % 55 + 0.5) / 55 - 0.5
    places = (pixels[:, None] + within - len(kernel) // 2 - centre) @ [[cos, sin], [-sin, cos]]
    y, x = np.rint(places + centre + size // 2).astype(int).clip(0, size - 1).reshape(-1, 2).T
    mass = np.bincount(y * size + x, kernel[tuple(pixels.T)].repeat(55), size * size)
    return normalised(mass.reshape(size, size))


def _report(name: str, angle: float, scale: float) -> None:
    journal.choose(f"correction for {name}", [round(angle, 2), round(scale, 3)])
    journal.notice(
        f"the given PSF fits {name} better when turned by {angle:.0f}° and scaled by {scale:.2f}, "
        "so it is corrected. To keep it as it is, add --set psf.enabled=false."
    )
