"""Checking a given PSF against the data."""

from functools import cache
from itertools import product

import numpy as np
from pydantic import Field

from .. import journal
from ..model import Array, Parameters, Patches, Psfs, label_psfs, stage
from ..model.channels import is_compressed
from ..model.patch import Patch, channels_of, kernels_of
from ..operators.fourier import fast_length
from ..operators.kernels import centroid, extent, normalised, odd, resized
from ..scores.disagreement import excess_variance
from ..scores.edge_energy import edge_energy
from ..scores.periodogram import Periodogram, periodogram

Change = tuple[float, float]
"""An angle in degrees, and a scale."""
_ANGLES = (0, -5, 5, -10, 10, -15, 15, -20, 20)
_SCALES = tuple(1.08**step for step in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5))
_LEAST_GAIN = 0.002  # nats per frequency
_LEAST_EDGE_GAIN = 0.01
_LEAST_MOVE = 0.06  # of the PSF's radius


class Correct(Parameters):
    enabled: bool = Field(True, description="Set to false to use the PSF exactly as it is given.")


@stage("correct-psf")
def correct_psf(patches: Patches, psf: Psfs, settings: Correct) -> Psfs:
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
    changed = False
    # Frames that one PSF does not fit mostly differ by more than a turn and a scale.
    shared = psf.sizes["frame"] > 1 and bool((psf.values == psf.values[:, :1]).all())
    for (channel, patch), frame in product(enumerate(channels), range(psf.sizes["frame"])):
        given = kernels_of(psf, channel)[frame, 0]
        if found := _correction(patch.of_frames([frame]), given, side, is_compressed(patches)):
            kernels[0, frame, channel] = resized(_changed(given, *found), kernels.shape[-1])
            changed = True
            _report(patches.attrs["names"][psf["frame"].values[frame]], *found, shared)
    if not changed:
        return psf
    return label_psfs(resized(kernels, extent(kernels)), frames=psf["frame"].values)


def _correction(frame: Patch, given: Array, side: int, compressed: bool) -> Change | None:
    spectrum = periodogram(frame, side)
    kernel = resized(given, min(extent(given), side // 2 | 1))
    found = _best_change(spectrum, kernel) if spectrum and spectrum.shows_scene else None
    if found is None or not compressed:
        return found
    # Compression leaves zeros of its own in the spectrum, so the edges must agree.
    before, after = (edge_energy(frame, k[None, None]) for k in (kernel, _changed(kernel, *found)))
    return found if after < before - _LEAST_EDGE_GAIN else None


def _best_change(spectrum: Periodogram, kernel: Array) -> Change | None:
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


def _report(name: str, angle: float, scale: float, serious: bool) -> None:
    journal.choose(f"correction for {name}", [round(angle, 2), round(scale, 3)])
    (journal.warn if serious else journal.notice)(
        f"the given PSF fits {name} better when turned by {angle:.0f}° and scaled by {scale:.2f}, "
        "so it is corrected. To keep it as it is, add --set psf.enabled=false."
    )


_MEASURED_ERROR = 0.01  # of the range: well measured PSFs leave real frames about half as far apart
_CLEARLY = 1.5  # times the noise
_BLURS_PER_SIDE = 3


@stage("check-psf")
def check_psf(patches: Patches, psf: Psfs) -> Psfs:
    """Warn if the frames contradict each other under their PSFs.

    Which frame is at fault cannot be told reliably, so none is left out.
    """
    psf = psf.sel(frame=patches["frame"].values)
    roomy = min(patches["value"].shape[-2:]) >= _BLURS_PER_SIDE * extent(psf.values, lost=0.001)
    allowed = np.maximum(_CLEARLY * patches["noise"].values, _MEASURED_ERROR)
    if psf.sizes["frame"] > 1 and roomy and (excess_variance(patches, psf) > allowed**2).any():
        journal.warn(
            "the frames contradict each other under the given PSFs, so the result may ring. "
            "Give each frame its own --psf, in the frames' order, or none to have them found."
        )
    return psf
