"""Comparing a 3-D PSF with the stack, and correcting it where the evidence is clear."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
from pydantic import Field

from .. import journal
from ..model import Array, Frames, Observation, Parameters, Psfs, label_psfs, stage
from ..model.channels import split_channels
from ..model.psf_estimate import Origin, PsfEstimate
from ..operators.boxes import spread_boxes
from ..operators.diffraction import Microscope, Optics
from ..operators.voxels import along_axes, binning, middle_planes, padded_alike
from .fit_optics import fitted_optics
from .rough_fit import RoughFit
from .spectrum import StackSpectrum

_PLANES, _SIDE = 48, 160
_MIN_PLANES, _MIN_SIDE = 12, 32  # of a window whose spectrum is worth fitting
_MAX_UNKNOWN = 0.02  # the share of voxels that may be missing or saturated
_USUAL_ASPECT = 2.5  # the plane spacing over the pixel size
_MIN_CHANGE = 0.15  # of a kernel's norm: a smaller correction would change the result little
_MIN_SKEW_RATIO, _MIN_SKEW_GAIN = 1.12, 0.15  # by which a mirror image must be better
_SCALES = 0.87, 0.75, 0.65, 0.56, 0.48, 0.41, 0.35, 0.3, 0.25
_TOO_WIDE = 1.1  # the ratio of misfits by which a narrower PSF must be better
_GOOD_FIT = 1.5  # a misfit of the spectrum below which no trial restoration is needed
_MIN_SKEWNESS = 0.2  # of detail that is surely the specimen's, and not interpolated noise
_MAX_UNEXPLAINED = 0.2  # the true PSF leaves under 0.1, and one that does harm mostly over 0.2
_GENTLE = 0.2
_FORCE = "To apply it as it is, add --set psf.enabled=false."


class Correct3d(Parameters):
    enabled: bool = Field(True, description="Set to false to apply the PSF exactly as it is.")


@stage("correct-3d-psf", volumes=True)
def correct_3d_psf(frames: Frames, psf: Psfs, settings: Correct3d) -> PsfEstimate:
    """Compare each 3-D PSF with the stack's spectrum, and correct it if the evidence is clear.

    A PSF from the optics gets the pinhole and the refractive mismatch that fit. Any PSF may be
    mirrored, or narrowed if it is too wide. One that still does not fit is applied gently.
    """
    if not settings.enabled or "dz" not in psf.dims:
        return PsfEstimate.of(psf, Origin.GIVEN)
    psf, channels = psf.sel(frame=frames.usable), frames.shape[0]
    given = [psf.values[0, :, c % psf.sizes["c"]] for c in range(channels)]
    kernels: list[Array] = []
    strength, origin = np.ones(channels), np.full(channels, Origin.GIVEN, int)
    for c, own in enumerate(given):
        for k, kernel in enumerate(own):
            # Frames that share a PSF share its check.
            if (first := next(j for j in range(k + 1) if (own[j] == kernel).all())) < k:
                kernels.append(kernels[first - k])
                continue
            found, fits = _checked(frames, frames.usable[k], c, kernel)
            kernels.append(found)
            origin[c] = origin[c] if found is kernel else Origin.CORRECTED
            strength[c] = strength[c] if fits else _GENTLE
    if (origin == Origin.CORRECTED).any() or (strength < 1).any():
        joined = np.stack(padded_alike(kernels))
        joined = joined.reshape(1, channels, -1, *joined.shape[1:]).swapaxes(1, 2)
        return PsfEstimate(
            label_psfs(joined, frames=frames.usable), origin, np.ones(channels), strength
        )
    return PsfEstimate.of(psf, Origin.GIVEN)


def _checked(frames: Frames, frame: int, c: int, kernel: Array) -> tuple[Array, bool]:
    """The kernel to use for one channel of a frame, and whether it fits."""
    if c in frames.inputs.copied or np.count_nonzero(kernel) == 1:
        return kernel, True
    subject = "the stack" if len(frames.usable) == 1 else frames.inputs.sources[frame].name
    subject = f"channel {c + 1} of {subject}" if frames.shape[0] > 1 else subject
    window, optics = _busiest_window(frames, frame, c), frames.inputs.optics
    aspect = optics.voxel[0] / optics.voxel[1] if optics else _USUAL_ASPECT
    fault = None
    if spectrum := _spectrum_of(window, aspect):
        if optics:
            kernel = _from_fitted_optics(kernel, optics, c, frames.inputs.planes, spectrum, subject)
        kernel = _best_mirror_image(kernel, spectrum, subject)
        scale = _best_scale(kernel, spectrum)
        if scale <= _SCALES[-2]:  # the best scale may lie beyond those that were tried
            fault = f"it has detail over {1 / _SCALES[-3]:.0f} times finer than the PSF can pass"
        elif scale < 1:
            journal.choose(f"scale for {subject}", scale)
            journal.warn(
                f"the PSF is too wide for {subject}, so it is scaled by {scale}. Check its voxel "
                f"size and wavelength, and that the stack was not restored already. {_FORCE}"
            )
            return _scaled(kernel, scale), True
        # A stack that is wholly sharp can pass for interpolated noise, so it needs the trial too.
        elif spectrum.ends_in_white_noise and spectrum.misfit_of_kernel(kernel) < _GOOD_FIT:
            return kernel, True
    if not fault and (share := RoughFit(window, kernel[None, None]).misfit()) > _MAX_UNEXPLAINED:
        fault = f"{share:.0%} of its contrast is left unexplained"
    if fault:
        journal.warn(
            f"the PSF does not fit {subject}: {fault}, so it is applied gently. Check the voxel "
            "size, the wavelength and the kind of microscope, and that the stack was not restored "
            f"already. {_FORCE}"
        )
    return kernel, not fault


def _busiest_window(frames: Frames, frame: int, c: int) -> Observation:
    """The middle planes of one channel, at the place where the middle plane varies most."""

    def contrast(box: tuple[slice, slice]) -> float:
        values, valid = frames.read(frame, *box)
        clean = valid & (values[c] < frames.recording.ceiling(frame)[c])
        return float(values[c].std() * clean.mean() ** (1 / _MAX_UNKNOWN))

    box = max(spread_boxes(frames.shape, _SIDE, 3, overlap=0.7), key=contrast)
    planes = middle_planes(frames.inputs.planes, _PLANES)
    window = split_channels(frames.window(*box, np.array([frame]), planes))[c]
    return replace(Observation.of(window, is_poisson=True), origin=(0, 0, 0))


def _spectrum_of(window: Observation, aspect: float) -> StackSpectrum | None:
    """None if the window is too small, or if holes or saturation would add false detail."""
    planes, side = window.shape[0], min(window.shape[1:])
    unknown = np.mean(~window.known[0] | window.saturated[0, 0])
    if planes < _MIN_PLANES or side < _MIN_SIDE or unknown > _MAX_UNKNOWN:
        return None
    return StackSpectrum(window.samples[0, 0], aspect)


def _from_fitted_optics(
    kernel: Array, optics: Optics, c: int, planes: int, spectrum: StackSpectrum, subject: str
) -> Array:
    stated = optics.microscopes[c]
    if not stated or (fitted := fitted_optics(stated, optics.voxel, spectrum)) == stated:
        return kernel
    new = fitted.psf(optics.voxel, planes - 1)
    if not _differ(new, kernel):
        return kernel
    _report_optics(subject, stated, fitted)
    return new


def _best_mirror_image(kernel: Array, spectrum: StackSpectrum, subject: str) -> Array:
    images: dict[tuple[int, ...], Array] = {(): kernel}
    for count in (1, 2, 3):
        for axes in combinations(range(3), count):
            if all(_differ(np.flip(kernel, axes), other) for other in images.values()):
                images[axes] = np.flip(kernel, axes)
    if len(images) == 1:
        return kernel
    skewness = spectrum.skewness(list(images.values()))
    if skewness.max() < max(_MIN_SKEW_RATIO * skewness[0], skewness[0] + _MIN_SKEW_GAIN):
        return kernel
    axes = list(images)[skewness.argmax()]
    names = ["zyx"[axis] for axis in axes]
    journal.choose(f"mirrored axes for {subject}", names)
    journal.notice(
        f"the PSF fits {subject} better when mirrored along {' and '.join(names)}, so it is "
        f"corrected. {_FORCE}"
    )
    return images[axes]


def _best_scale(kernel: Array, spectrum: StackSpectrum) -> float:
    """The largest scale that no smaller one clearly beats.

    A PSF that is too narrow fits as well as the true one, since the specimen could be soft.
    """

    @cache
    def misfit(scale: float) -> float:
        return spectrum.misfit_of_kernel(_scaled(kernel, scale))

    def beaten(scale: float, least: float) -> bool:
        return misfit(scale) > _TOO_WIDE * least and spectrum.evidence(misfit(scale), least) > 1

    if misfit(1) < 1 / _TOO_WIDE or not beaten(1, min(map(misfit, _SCALES[2::4]))):
        return 1
    least = min(map(misfit, _SCALES))
    scale = next(scale for scale in _SCALES if not beaten(scale, least))
    # Beads have a size and theory is approximate, so a PSF that is a little too wide is usual.
    if scale == _SCALES[0] or spectrum.skewness([_scaled(kernel, scale)])[0] < _MIN_SKEWNESS:
        return 1
    return scale


def _scaled(kernel: Array, scale: float) -> Array:
    return along_axes(kernel, [binning(side, 1 / scale) for side in kernel.shape])


def _differ(first: Array, second: Array) -> bool:
    first, second = padded_alike([first, second])
    return bool(np.linalg.norm(first - second) > _MIN_CHANGE * np.linalg.norm(second))


def _report_optics(subject: str, stated: Microscope, fitted: Microscope) -> None:
    """Say what was fitted, in the words of `--optics`."""
    stated = replace(stated, specimen_index=stated.specimen_index or stated.immersion_index)
    changes = []
    for name in ("pinhole", "specimen_index", "depth"):
        if (new := getattr(fitted, name)) != (old := getattr(stated, name)):
            journal.choose(f"{name} for {subject}", new)
            changes.append(f"{name}={new:.3g} (not {old:.3g})")
    journal.notice(
        f"other optics fit {subject} clearly better, so the PSF has {', '.join(changes)}. "
        "To keep the optics as they are, add --set psf.enabled=false."
    )
