"""Checking a given PSF against the data, and correcting it where the evidence is clear.

The frame's power spectrum shows the PSF's size and orientation, but is the same for its rotation by
180°. The sparsity of the restored gradients tells those two apart.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field
from scipy import fft, ndimage

from .. import journal
from ..model import Array, Parameters, Patches, Psfs, label_psfs, stage
from ..model.patch import Patch, channels_of, kernels_of
from ..model.psf_estimate import Origin, PsfEstimate
from ..operators.arrays import Shape
from ..operators.derivatives import gradient, gradient_power
from ..operators.fourier import fast_length, forward, frequencies, inverse, power, transfer
from ..operators.kernels import centroid, extent, normalised, odd, points, resized, similarity
from ..operators.resampling import binned
from ..scores.disagreement import excess_variance
from ..scores.periodogram import Periodogram, periodogram
from ..solvers.completion import smoothness

_ANGLES = (0, -6, 6, -12, 12, -18, 18)
_SCALES = tuple(1.1**step for step in range(-4, 5))
_MAX_ANGLE, _MAX_SCALE = 23, 1.65  # a best fit beyond these lies at the edge of the search
_NARROW_SCALES = 0.64, 0.52, 0.42, 0.33
_MIN_SCALE = 0.36  # of the two searches together
# Gains are in the log likelihood, in nats per frequency.
_MIN_GAIN = 0.002  # for a slight rotation or reduction
_CLEAR_GAIN = 0.004  # for a reflection, or a PSF that is far too wide
_WIDENING_GAIN = 0.015  # a PSF that is too narrow does no harm, so widening it needs more
_MIN_MOVE = 0.06  # of the PSF's radius
# Clipping, sharpening and compression fill a PSF's zeros, so only strong frequencies are believed.
_LEAKAGE, _BAND = 3e-3, 40
_HOLE_LEAKAGE = 0.1  # added in proportion to the unknown pixels, whose mask spreads the spectrum
_MAX_GAP_EDGES = 0.05  # of the pixels: gaps scattered more densely fill all of the PSF's zeros
_DCT = 8  # the side of the blocks in which the noise is measured
_MAX_NOISE = 3  # times the recording's variance
_SYMMETRIC = 0.97  # a kernel that is this similar to its reflection is not reflected
_BLOCK, _MIN_T = 32, 4  # a half turn needs this t statistic, over blocks of this side
_GENTLE_CHANGE, _MAX_STRENGTH = 0.2, 0.5  # the first is in standard deviations of the noise
_FORCE = "To apply it as it is, add --set psf.enabled=false."


class Change(NamedTuple):
    """What is done to a kernel, in this order."""

    mirror: str = ""
    """A key of `_MIRRORS`."""
    angle: float = 0
    """Counterclockwise, in degrees."""
    scale: float = 1

    def applied(self, kernel: Array) -> Array:
        return _turned_and_scaled(_MIRRORS[self.mirror](kernel), self.angle, self.scale)

    def __str__(self) -> str:
        parts = (
            self.mirror,
            f"turned by {self.angle:.0f}°" * (abs(self.angle) > 0.5),
            f"scaled by {self.scale:.2f}" * (self.scale != 1),
        )
        return " and ".join(filter(None, parts))


_MIRRORS: dict[str, Callable[[Array], Array]] = {
    "": lambda kernel: kernel,
    "turned by 180°": np.flip,
    "mirrored top to bottom": np.flipud,
    "mirrored left to right": np.fliplr,
    "transposed": np.transpose,
    "transposed and turned by 180°": lambda kernel: np.flip(kernel).T,
}
_HALF_TURNS = dict(zip(list(_MIRRORS)[::2], list(_MIRRORS)[1::2], strict=True))
"""The pairs of those that have the same power spectrum."""


class Correct(Parameters):
    enabled: bool = Field(True, description="Set to false to use the PSF exactly as it is given.")


@stage("correct-psf")
def correct_psf(patches: Patches, psf: Psfs, settings: Correct) -> PsfEstimate:
    """Mirror, turn or scale a given PSF if it then fits the frame clearly better.

    A PSF that is far too wide, and that no such change mends, is applied gently with a warning. A
    field is used as it is.
    """
    psf = psf.sel(frame=patches["frame"].values)
    estimate, channels = PsfEstimate.of(psf, Origin.GIVEN), channels_of(patches)[: psf.sizes["c"]]
    if not settings.enabled or estimate.is_field or len(channels) < psf.sizes["c"]:
        return estimate
    kernels = resized(psf.values, odd(2 * psf.sizes["dy"])).copy()
    origin, strength = estimate.origin.copy(), estimate.strength.copy()
    # Frames that one PSF does not fit mostly differ by more than a turn and a scale.
    shared = psf.sizes["frame"] > 1 and bool((psf.values == psf.values[:, :1]).all())
    for (channel, patch), frame in product(enumerate(channels), range(psf.sizes["frame"])):
        given = kernels_of(psf, channel)[frame, 0]
        name = patches.attrs["names"][psf["frame"].values[frame]]
        name = f"channel {channel + 1} of {name}" if len(channels) > 1 else name
        change, share = assess(patch.of_frames([frame]), given)
        if share < 1:
            strength[channel] = min(strength[channel], share)
            journal.choose(f"strength for {name}", round(share, 2))
            journal.warn(
                f"the given PSF does not fit {name}, which is sharper than that blur allows: the "
                "PSF may be too wide, or the picture restored already. It is applied gently, "
                f"at {share:.1%} of its strength. {_FORCE}"
            )
        elif change != Change():
            kernels[0, frame, channel] = resized(change.applied(given), kernels.shape[-1])
            origin[channel] = Origin.CORRECTED
            journal.choose(
                f"correction for {name}", [round(change.angle, 2), round(change.scale, 3)]
            )
            (journal.warn if shared or change.scale < 1 / _MAX_SCALE else journal.notice)(
                f"the given PSF fits {name} better when {change}, so it is corrected. {_FORCE}"
            )
    if (origin == Origin.CORRECTED).any():
        psf = label_psfs(resized(kernels, extent(kernels)), frames=psf["frame"].values)
    return PsfEstimate(psf, origin, np.where(strength < 1, 0, 1.0), strength)


def assess(frame: Patch, given: Array) -> tuple[Change, float]:
    """The change that one frame calls for, and the strength: below 1 if the kernel is unfit."""
    width = extent(given, lost=0.01)
    side = min(fast_length(max(4 * width, 64)), frame.side // 12 * 8)
    if extent(given, lost=0.03) < 5 or side < max(extent(given, lost=0.2), 32):
        return Change(), 1
    if np.diff(frame.known[0]).mean() > _MAX_GAP_EDGES:
        return Change(), 1
    spectrum = periodogram(frame, side, around_holes=True)
    if spectrum is None or not spectrum.shows_scene:
        return Change(), 1
    colour = _quiet_spectrum(frame, spectrum.taper.shape) / (spectrum.noise**2 + 1e-20)
    leakage = _LEAKAGE + _HOLE_LEAKAGE * (1 - float(frame.known.mean()))
    spectrum = replace(spectrum, colour=colour, leakage=leakage, band=_BAND)
    kernel = resized(given, min(extent(given, lost=0.001), side - 1))
    change = _slight_change(spectrum, kernel, Change())
    if (gross := _gross_change(spectrum, kernel, change or Change())) is not None:
        change = _slight_change(spectrum, kernel, gross) if gross.scale else None
        lowest = spectrum.lenient_cost((change or gross).applied(kernel))
        # Only its own zeros show that a much narrower PSF is right, and not merely less wrong.
        has_zeros = lowest < spectrum.lenient_cost(points((), 1)) - _CLEAR_GAIN
        if change is None or change.scale < (_MIN_SCALE if has_zeros else 1 / _MAX_SCALE):
            # The scene's softness hides how narrow a smooth PSF is, so a moderate change may do.
            change = Change(scale=_NARROW_SCALES[0])
            if spectrum.lenient_cost(change.applied(kernel)) > lowest + _MIN_GAIN / 2:
                return Change(), _gentle_strength(spectrum, kernel)
    change = change or Change()
    if _is_upside_down(frame, change.applied(kernel)):
        change = change._replace(mirror=_HALF_TURNS[change.mirror])
    return change, 1


def _quiet_spectrum(frame: Patch, shape: Shape) -> Array:
    """The variance at each frequency of `shape` in the flattest eighth of the frame's blocks.

    The recording's spectrum is a mean over rings, and noise that departs from it, as that of JPEG
    does, would pass for detail that the PSF forbids. This one follows every direction. It is
    capped near the recording's level, since in a textured frame no block is flat.
    """
    blocks, known = (
        sliding_window_view(plane, (_DCT, _DCT))[3::4, 3::4]
        for plane in (frame.value[0, 0], frame.known[0])
    )
    blocks = blocks[known.all((2, 3))]
    blocks = blocks[np.ptp(blocks, axis=(1, 2)) > 0]
    if len(blocks) < 64:
        return np.asarray(frame.noise[0] ** 2 * frame.noise_colour(shape))
    energy, order = (
        fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2,
        np.indices((_DCT, _DCT)).sum(0),
    )
    flattest = np.argsort(energy[:, (order > 0) & (order < 3)].sum(1))[: len(blocks) // 8]
    variance = energy[flattest].mean(0)
    variance[order < 3] = variance[order == 3].mean()
    # White noise has one level from the middle frequencies on; any more below them is the scene's.
    recorded, middle = frame.noise[0] ** 2, variance[(order == 5) | (order == 6)].mean()
    is_white = middle < 1.3 * recorded and variance[order > 9].mean() > 0.7 * middle
    variance = np.minimum(variance, recorded * (1 if is_white else _MAX_NOISE))
    places = 2 * _DCT * np.abs(np.broadcast_arrays(*frequencies(shape)))
    return np.asarray(
        np.exp(ndimage.map_coordinates(np.log(variance + 1e-12), places, order=1, mode="nearest"))
    )


def _gross_change(spectrum: Periodogram, kernel: Array, so_far: Change) -> Change | None:
    """A reflection or large reduction that clearly beats `so_far`. Scale 0 is a point."""
    mirrors = [Change(name) for name in _HALF_TURNS if name]
    rivals = [
        *(mirror for mirror in mirrors if _differs(kernel, mirror.applied(kernel))),
        *(Change(scale=scale) for scale in (*_NARROW_SCALES, 0)),
    ]
    costs = {change: spectrum.cost(change.applied(kernel), harmonics=1) for change in rivals}
    best, present = min(costs, key=costs.__getitem__), so_far.applied(kernel)
    if costs[best] > spectrum.cost(present, harmonics=1) + 2 * _CLEAR_GAIN:
        return None
    gain = spectrum.lenient_cost(present) - spectrum.lenient_cost(best.applied(kernel))
    return best if gain > _CLEAR_GAIN else None


def _differs(kernel: Array, mirrored: Array) -> bool:
    """Whether the two have different power spectra."""
    return max(similarity(kernel, mirrored), similarity(kernel, np.flip(mirrored))) < _SYMMETRIC


def _slight_change(spectrum: Periodogram, kernel: Array, start: Change) -> Change | None:
    """`start`, turned and scaled further if that fits better; None if the search hits its edge."""

    @cache
    def cost(angle: float, scale: float) -> float:
        return spectrum.cost(Change(start.mirror, angle, scale * start.scale).applied(kernel))

    angles: tuple[float, ...] = (
        _ANGLES if _differs(kernel, _turned_and_scaled(kernel, 45, 1)) else (0,)
    )
    angle, scale = min(angles, key=lambda a: cost(a, 1)), min(_SCALES, key=lambda s: cost(0, s))
    angle, scale = min((angle, 1), (0, scale), (angle, scale), key=lambda pair: cost(*pair))
    if cost(0, 1) - cost(angle, scale) < _MIN_GAIN / 4:
        return start
    for step in (3, 3, 1.5, 1.5, 0.75):
        ratio = 1 + step / 80
        around = [(angle, scale), (angle, scale * ratio), (angle, scale / ratio)]
        around += [(angle + step, scale), (angle - step, scale)] * (len(angles) > 1)
        angle, scale = min(around, key=lambda pair: cost(*pair))
    # A turn that gains little is the scene's own anisotropy.
    if cost(0, scale) - cost(angle, scale) < _MIN_GAIN:
        angle = 0
    moved = np.hypot(np.radians(angle), np.log(scale))
    if cost(0, 1) - cost(angle, scale) < _MIN_GAIN or moved < _MIN_MOVE:
        return start
    if abs(angle) > _MAX_ANGLE or not 1 / _MAX_SCALE < scale < _MAX_SCALE:
        return None
    # A blur without zeros looks just like a softer scene, and a turn like the scene's grain.
    change = Change(start.mirror, angle, scale * start.scale)
    before, after = (spectrum.lenient_cost(each.applied(kernel)) for each in (start, change))
    needed = _WIDENING_GAIN if change.scale > 1 + _MIN_MOVE else _MIN_GAIN
    return change if before - after > needed else start


def _is_upside_down(frame: Patch, kernel: Array) -> bool:
    """Whether the kernel's rotation by 180° gives a Wiener estimate of clearly sparser gradients.

    The two estimates have the same power spectrum, so only the wrong one's ringing differs.
    """
    if similarity(kernel, np.flip(kernel)) > _SYMMETRIC:
        return False
    part = frame.busiest(max(256, 4 * len(kernel)))
    canvas, norms = part.completed(kernel[None, None]), []
    blur, observed = transfer(kernel, canvas.shape), forward(canvas.observed[0, 0])
    observed /= power(blur) + smoothness(2 * float(part.noise[0]) + 0.004, canvas.shape)
    margin = extent(kernel, lost=0.03) // 2
    inner = ndimage.minimum_filter(canvas.known[0], 2 * margin + 1, mode="constant")
    for each in (blur.conj(), blur):
        slopes = np.hypot(*gradient(inverse(each * observed, canvas.shape)))
        norms.append(binned(np.sqrt(slopes) * inner, _BLOCK))
    gains = (norms[0] - norms[1])[norms[0] > 0]
    return len(gains) > 8 and bool(gains.mean() > _MIN_T * gains.std() / np.sqrt(len(gains)))


def _gentle_strength(spectrum: Periodogram, kernel: Array) -> float:
    """The strength at which a Wiener filter would change the frame by less than its noise."""
    shape = spectrum.taper.shape
    blur = transfer(kernel, shape)
    wiener = blur.conj() / (power(blur) + smoothness(spectrum.noise, shape))
    frame_power = spectrum.measured / (gradient_power(*shape) + 1e-3)
    change = np.sqrt(np.mean(frame_power * power(wiener - 1)))
    return float(min(_GENTLE_CHANGE * spectrum.noise / (change + 1e-20), _MAX_STRENGTH))


def _turned_and_scaled(kernel: Array, angle: float, scale: float) -> Array:
    """The kernel turned counterclockwise and scaled about its centroid.

    Each pixel's mass is spread from points within it, which keeps thin kernels thin.
    """
    if (angle, scale) == (0, 1):
        return kernel
    size = odd(len(kernel) * max(scale, 1) * (1 + abs(np.sin(np.radians(angle))))) + 2
    cos, sin = scale * np.cos(np.radians(angle)), scale * np.sin(np.radians(angle))
    centre, pixels = centroid(kernel), np.argwhere(kernel > 1e-4 * kernel.max())
    # A Fibonacci lattice has a row and a column of its own for every point.
    within = (np.outer(np.arange(55), (1, 34)) % 55 + 0.5) / 55 - 0.5
    places = (pixels[:, None] + within - len(kernel) // 2 - centre) @ [[cos, sin], [-sin, cos]]
    y, x = np.rint(places + centre + size // 2).astype(int).clip(0, size - 1).reshape(-1, 2).T
    mass = np.bincount(y * size + x, kernel[tuple(pixels.T)].repeat(55), size * size)
    return normalised(mass.reshape(size, size))


_MEASURED_ERROR = 0.01  # of the range: well measured PSFs leave real frames about half as far apart
_NOISE_MARGIN = 1.5  # times the noise
_BLURS_PER_SIDE = 3


@stage("check-psf")
def check_psf(patches: Patches, psf: Psfs) -> Psfs:
    """Warn if the frames contradict each other under their PSFs.

    Which frame is at fault cannot be told reliably, so none is left out.
    """
    psf = psf.sel(frame=patches["frame"].values)
    testable = min(patches["value"].shape[-2:]) >= _BLURS_PER_SIDE * extent(psf.values, lost=0.001)
    allowed = np.maximum(_NOISE_MARGIN * patches["noise"].values, _MEASURED_ERROR)
    if psf.sizes["frame"] > 1 and testable and (excess_variance(patches, psf) > allowed**2).any():
        journal.warn(
            "the frames contradict each other under the given PSFs, so the result may ring. "
            "Give each frame its own --psf, in the frames' order, or none to have them found."
        )
    return psf
