"""A field of PSFs for focus that drifts across a scan: a tilted or curved focal surface."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pydantic import Field, PositiveFloat

from ... import journal
from ...model import Array, Frames, Parameters, Patches, Psfs, centres_of, label_psfs, stage
from ...model.patch import Patch, channels_of, some_patches
from ...model.psf_estimate import Origin, PsfEstimate
from ...model.sampling import cut_patches
from ...operators import families
from ...operators.boxes import spread_boxes
from ...operators.kernels import centroid, extent, resized, similarity
from ...operators.resampling import rescaled_kernels
from ...scores.periodogram import SHARP_EXPONENT, periodogram
from ...select.estimates import LIKELY, focus_confidence

Family = Callable[[float], Array]
"""Gives the kernel of a radius."""
_FAMILIES: dict[str, Family] = {
    "disc": lambda radius: families.disc(radius, 0.3),
    "gaussian": lambda radius: families.gaussian(radius / 2),
}
_RADII = np.geomspace(0.5, 12, 26)
_SOFTNESS = 0.6  # the σ in pixels of the blur that a sharp scene has by itself
_PATCH, _BLOCK, _NODES = 160, 64, 13
_MIN_ROUNDNESS = 0.7  # the similarity of a defocus PSF to its rotation by 90°
_MIN_RADIUS = 1.5  # a smaller radius is too near a point for the judge to tell


class FocusField(Parameters):
    enabled: bool | None = Field(
        None,
        description="By default off for a camera's file, whose soft parts are often intended.",
    )
    min_gain: PositiveFloat = Field(
        0.006,
        description="What the surface must gain over one radius, in nats per frequency.",
    )


@stage("focus-field")
def focus_field(frames: Frames, psf: Psfs, settings: FocusField) -> PsfEstimate | None:
    """Give a field of discs or Gaussians if their radius clearly changes, and else nothing.

    Each patch's spectrum gives a likelihood for each radius, and a quadratic focal surface is
    fitted to them all. Where it meets the scan the PSF is nearly a point, so sharp parts stay.
    `psf` is the uniform estimate, which places the frames to a fraction of a pixel.
    """
    enabled = settings.enabled
    if enabled is None:
        enabled = not (frames.inputs.stated.response_curve and frames.inputs.stated.lossy)
    if not enabled or min(frames.shape[1:]) < 3 * _PATCH or psf.sizes["c"] > 1:
        return None
    if (
        min(similarity(k, np.rot90(k)) for k in psf.values[0, :, 0]) < _MIN_ROUNDNESS
        and not settings.enabled
    ):
        return None
    for count in (3, 6):  # a coarse grid rules out most pictures quickly
        patches = cut_patches(frames, spread_boxes(frames.shape, _PATCH, count, overlap=0.5))
        terms = _monomials(centres_of(patches), frames)
        if count == 3:
            tables = {name: _costs(patches, name, 0) for name in _FAMILIES}
            name = min(tables, key=lambda each: tables[each].min(1).sum())
            costs = tables[name]
        else:
            costs = _costs(patches, name, 0)
        surface, gain = _surface(terms, costs)
        if gain < settings.min_gain:
            return None
        confidence = _confidence(patches, _FAMILIES[name], _radii(terms @ surface), psf)
        if confidence < LIKELY:
            return None
    others = (_costs(patches, name, k) for k in range(1, patches.sizes["frame"]))
    surfaces = np.transpose([surface, *(_surface(terms, costs)[0] for costs in others)])
    rows, columns = (np.linspace(0, side - 1, _NODES) for side in frames.shape[1:])
    nodes = np.array([(y, x) for y in rows for x in columns])
    radii = _radii(_monomials(nodes, frames) @ surfaces)
    journal.choose("family", name)
    journal.choose("radius", [round(float(at), 2) for at in (radii.min(), radii.max())])
    journal.choose("confidence", round(confidence, 3))
    field = label_psfs(_kernels(_FAMILIES[name], radii, psf), nodes, psf["frame"].values)
    return replace(PsfEstimate.of(field, Origin.PARAMETRIC), confidence=np.array([confidence]))


def _frame(patches: Patches, index: int, frame: int) -> Patch:
    return channels_of(patches, index)[0].of_frames([frame])


def _costs(patches: Patches, family: str, frame: int) -> Array:
    """(patch, radius): the negative log likelihood per frequency; 0 where a patch has none."""
    kernels = list(map(_FAMILIES[family], _RADII))
    # A disc's zeros identify it in any scene. A Gaussian needs an assumed power law.
    exponent = None if family == "disc" else SHARP_EXPONENT
    costs = np.zeros((patches.sizes["patch"], len(kernels)))
    for index, row in enumerate(costs):
        if spectrum := periodogram(_frame(patches, index, frame), _BLOCK):
            row[:] = [spectrum.cost(kernel, _SOFTNESS, 1, exponent) for kernel in kernels]
    return costs


def _monomials(places: Array, frames: Frames) -> Array:
    """(place, 6): the terms of a quadratic surface over the picture."""
    y, x = (2 * places / frames.shape[1:] - 1).T
    return np.stack([y**0, y, x, y * y, y * x, x * x], axis=1)


def _radii(defocus: Array) -> Array:
    """The blur's radius for a signed defocus, within the range that is tabulated."""
    return np.asarray(np.abs(defocus).clip(_RADII[0], _RADII[-1]))


def _surface(terms: Array, costs: Array) -> tuple[Array, float]:
    """The likeliest surface's coefficients, and what it gains over the likeliest single radius."""
    from scipy import optimize  # slow to import, and most runs do without

    # A patch of a scene that is soft or patterned by itself must not dominate the others.
    costs = np.log1p(4 * (costs - costs.min(1, keepdims=True))) / 4

    def cost(surface: Array) -> float:
        pairs = zip(_radii(terms @ surface), costs, strict=True)
        return float(np.mean([np.interp(radius, _RADII, row) for radius, row in pairs]))

    weights = costs.mean(1) + 1e-6
    start = np.linalg.lstsq(
        terms * weights[:, None], _RADII[costs.argmin(1)] * weights, rcond=1e-3
    )[0]
    found = optimize.minimize(cost, start, method="Powell", options={"xtol": 0.01, "ftol": 0.01})
    return found.x, float(costs.mean(0).min() - found.fun)


def _confidence(patches: Patches, family: Family, radii: Array, uniform: Psfs) -> float:
    """The confidence in the surface, from some of the patches that it says are blurred."""
    blurred, radii = patches.isel(patch=radii > _MIN_RADIUS), radii[radii > _MIN_RADIUS]
    some = some_patches(blurred, 7)
    kernels = [family(radii[index])[None, None] for index in some]
    frames = [_frame(blurred, index, 0) for index in some]
    return focus_confidence(frames, kernels, uniform.values[0, :1])


def _kernels(family: Family, radii: Array, uniform: Psfs) -> Array:
    """Kernels (node, frame, 1, dy, dx) of radii (node, frame), at the frames' own shifts."""
    shifts = centroid(uniform.values[0, :, 0])
    shifts -= shifts[0]
    size = len(family(radii.max())) + 2 * int(np.abs(shifts).max() + 1)
    field = np.array(
        [
            [rescaled_kernels(family(r), 1, size, -by) for r, by in zip(row, shifts, strict=True)]
            for row in radii
        ]
    )
    return resized(field, extent(field, lost=1e-4))[:, :, None]
