"""The situations that the network must handle: a blurred scene, and the PSF believed of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from ...stages.operators.arrays import Array
from ...stages.operators.kernels import resized
from ..simulation.blurs import (
    between,
    bright_field,
    expose,
    random_defocus,
    random_trail,
    trimmed,
    uneven,
)
from ..simulation.cameras import Camera
from ..simulation.depth import layered, lens, random_outline, sloped
from ..simulation.estimates import registered, wrong_defocus, wrong_trail
from ..simulation.scenes import random_scene

SIDE = 192
"""A case's least side. A wider blur gets more, since restorations are poor near a border."""
_POINT = np.ones((1, 1))
_LARGEST_RADIUS = 12
_DEFOCUS_MARGIN = int(1.8 * _LARGEST_RADIUS) + 5
_SCENES = {"photograph": 0.73, "text": 0.04, "night": 0.1, "grains": 0.04, "sky": 0.02}
_SCENES |= {"pattern": 0.03, "masonry": 0.03, "masts": 0.01}
_BLOCK = 16  # pixels over which a scene's focus is measured


@dataclass(frozen=True)
class Case:
    """Light (y, x, c) with and without its blur, and the PSFs that the final pass is given."""

    sharp: Array
    blurred: list[Array]
    kernels: list[Array] = field(default_factory=lambda: [_POINT])
    source: Literal["none", "exact", "free", "parametric"] = "none"
    """Where the kernels come from."""
    severity: float = 0
    """How wrong they are; a typical estimate has 1."""
    true_kernels: list[Array] | None = None
    """If given, the product's own search refits the kernels, and these tell where they belong."""


@dataclass(frozen=True)
class _Studio:
    """Draws the scenes of one case, as light."""

    photos: Sequence[Path]
    camera: Camera
    grey: bool
    rng: Generator
    tries: int = 4
    """The sharpest of so many photographs is taken. Their own defocus would be taught as true."""
    softness: float = 0
    """The σ of the lens's own blur, which the truth keeps."""

    def light(self, side: int) -> Array:
        rng = self.rng
        kind = str(rng.choice(list(_SCENES), p=list(_SCENES.values())))
        tries = self.tries if kind in ("photograph", "night") else 1
        scenes = [random_scene(self.photos, side, rng, [kind])[1] for _ in range(tries)]
        scene = max(scenes, key=_focus)
        if rng.random() < 0.3:
            scene = scene[..., rng.permutation(3)]
        scene = ndimage.gaussian_filter(scene, self.softness, axes=(0, 1))
        scene = scene.mean(-1, keepdims=True) if self.grey else scene
        if self.camera.gamma == 1 and rng.random() < 0.5:
            scene = 0.04 + 0.9 * scene
        return self.camera.light_of(scene, rng).astype(np.float32)

    def uniform(self, kernels: list[Array], unevenness: float = 0) -> Case:
        """One scene under each of the kernels, with none of them known."""
        shown = [uneven(k, unevenness, self.rng) if unevenness else k for k in kernels]
        margin = max(kernel.shape[-1] for kernel in shown) // 2
        light = self.light(SIDE + max(map(len, kernels)) * 3 // 4 + 2 * margin)
        return Case(trimmed(light, margin), [expose(light, kernel, margin) for kernel in shown])


def _focus(scene: Array) -> float:
    """The mean over blocks of the curvature's size against the slope's. Blank blocks count as 0."""
    slope = np.diff(scene[: len(scene) // _BLOCK * _BLOCK, :, 1], prepend=0, axis=0)[:, 1:]
    width = slope.shape[1] // _BLOCK * _BLOCK
    coarse, fine = (
        np.square(each[:, :width]).reshape(-1, _BLOCK, width // _BLOCK, _BLOCK).mean((1, 3))
        for each in (slope, np.diff(slope, prepend=0, axis=0))
    )
    return float(np.mean(np.sqrt(fine / (coarse + 2e-4)).clip(0, 1)))


def _severity(rng: Generator) -> float:
    return float(min(rng.lognormal(-0.25, 0.7), 5))


def _trail(rng: Generator) -> Array:
    return random_trail(between(5, 90, rng) if rng.random() < 0.4 else between(10, 40, rng), rng)


def _shaken(studio: _Studio, frames: int = 1) -> Case:
    """Only the shake is to be removed, so the scene may be as soft as real photographs are."""
    rng = studio.rng
    softness = rng.uniform(0.35, 1) * (rng.random() < 0.55)
    studio = replace(studio, tries=int(rng.integers(1, 3)), softness=softness)
    kernels = (
        [_trail(rng)]
        if frames == 1
        else [random_trail(between(6, 35, rng), rng) for _ in range(frames)]
    )
    case = studio.uniform(kernels, rng.uniform(0.01, 0.12) * (rng.random() < 0.35))
    severity = _severity(rng) / frames
    wrong = [registered(wrong_trail(kernel, severity, rng), kernel) for kernel in kernels]
    refitted = kernels if len(kernels[0]) < 56 and rng.random() < 0.55 else None
    return replace(case, kernels=wrong, source="free", severity=severity, true_kernels=refitted)


def _burst(studio: _Studio) -> Case:
    return _shaken(studio, int(studio.rng.choice([2, 2, 3])))


def _unfocused(studio: _Studio) -> Case:
    rng = studio.rng
    kernel, severity = random_defocus(between(1.8, 10, rng), rng), _severity(rng)
    case = studio.uniform([kernel], rng.uniform(0.01, 0.1) * (rng.random() < 0.3))
    return replace(
        case, kernels=[wrong_defocus(kernel, severity, rng)], source="parametric", severity=severity
    )


def _exact(studio: _Studio) -> Case:
    rng = studio.rng
    kernel = _trail(rng) if rng.random() < 0.7 else random_defocus(between(1.5, 8, rng), rng)
    return replace(studio.uniform([kernel]), kernels=[kernel], source="exact")


def _sharp(studio: _Studio) -> Case:
    kernels = [_POINT] * (2 if studio.rng.random() < 0.15 else 1)
    return replace(studio.uniform(kernels), kernels=kernels)


def _missed(studio: _Studio) -> Case:
    """A blur of which no estimate was trusted."""
    rng = studio.rng
    return studio.uniform([_trail(rng) if rng.random() < 0.25 else lens(between(1, 8, rng), rng)])


def _imagined(studio: _Studio) -> Case:
    """A PSF that has nothing to do with the picture, as when stripes are taken for a trail."""
    rng = studio.rng
    case = rng.choice(np.array([_sharp, _missed, _deep]))(studio)
    if rng.random() < 0.7:
        kernel = wrong_trail(random_trail(between(4, 60, rng), rng), 2, rng)
    else:
        kernel = wrong_trail(random_defocus(between(2, 9, rng), rng), 3, rng)
    if rng.random() < 0.6:  # a search that fails mostly leaves a spot with a tail
        spot = resized(lens(between(0.5, 3, rng), rng), len(kernel))
        kernel = kernel + rng.uniform(0.3, 2) * spot
        kernel /= kernel.sum()
    return Case(case.sharp, case.blurred[:1], [kernel], "free", severity=8)


def _deep(studio: _Studio) -> Case:
    """A slope of defocus, often behind a subject. Sometimes one depth's PSF has been found."""
    rng, margin = studio.rng, _DEFOCUS_MARGIN
    sharp = studio.light(SIDE + 8 + 2 * margin)
    far = between(1.2, _LARGEST_RADIUS, rng) if rng.random() < 0.6 else between(1.5, 5, rng)
    near = far * rng.choice([1, rng.uniform(0.4, 1), rng.uniform(-0.5, 0.4)])
    if rng.random() < 0.65:
        radius = 0 if rng.random() < 0.6 else between(1, 7, rng)
        if radius and rng.random() < 0.6:
            near, far = 0, rng.uniform(0, 1.5)
        subject, opacity = studio.light(len(sharp)), random_outline(len(sharp), rng)
        ground = sloped(sharp, (near, far), margin, rng)
        blurred = layered(ground, subject, opacity, lens(radius, rng), margin)
        sharp, far = sharp + opacity * (subject - sharp), max(far, radius)
    else:
        blurred = sloped(sharp, (near, far), margin, rng)
    case = Case(trimmed(sharp, margin), [blurred])
    if far < 2 or rng.random() < 0.65:
        return case
    kernel = random_defocus(far * rng.uniform(0.6, 1.05), rng)
    if rng.random() < 0.5:
        return replace(case, kernels=[kernel], source="parametric", severity=3)
    wrong = registered(wrong_trail(kernel, 2, rng), kernel)
    return replace(case, kernels=[wrong], source="free", severity=4, true_kernels=[kernel])


def _moving(studio: _Studio) -> Case:
    """A subject and its ground move differently, and the PSF is that of one of them."""
    rng = studio.rng
    trail = random_trail(between(7, 40, rng), rng)
    other = _POINT if rng.random() < 0.65 else random_trail(between(3, 25, rng), rng)
    behind, before = (trail, other) if rng.random() < 0.65 else (other, trail)
    margin = max(len(trail), len(other)) // 2
    ground, subject = (studio.light(SIDE + 4 * margin) for _ in range(2))
    opacity = random_outline(len(ground), rng)
    blurred = layered(expose(ground, behind, margin), subject, opacity, before, margin)
    sharp, severity = trimmed(ground + opacity * (subject - ground), margin), _severity(rng)
    return Case(
        sharp, [blurred], [registered(wrong_trail(trail, severity, rng), trail)], "free", severity
    )


def _section(studio: _Studio) -> Case:
    """Tissue out of focus in a bright field, where no PSF is right."""
    rng, radius = studio.rng, between(2, 12, studio.rng)
    scene = 0.1 + 0.75 * studio.light(SIDE + 56).clip(0, 1)
    sharp, blurred = bright_field(scene, [0, radius], 20, rng)
    if rng.random() < 0.5:
        return Case(sharp, [blurred])
    kernel = wrong_trail(random_defocus(radius * rng.uniform(0.6, 1), rng), 3, rng)
    return Case(sharp, [blurred], [kernel], "free", severity=2)


SITUATIONS: dict[str, tuple[float, Callable[[_Studio], Case]]] = {
    "shaken": (0.33, _shaken),
    "burst": (0.09, _burst),
    "unfocused": (0.07, _unfocused),
    "exact": (0.02, _exact),
    "sharp": (0.07, _sharp),
    "missed": (0.06, _missed),
    "imagined": (0.06, _imagined),
    "deep": (0.22, _deep),
    "moving": (0.05, _moving),
    "section": (0.03, _section),
}
"""Each situation's share of the cases, and the function that draws one."""


def random_case(photos: Sequence[Path], rng: Generator) -> tuple[str, Camera, Case]:
    """A situation's name, a camera, and a case in the light that this camera sees."""
    name = str(rng.choice(list(SITUATIONS), p=[share for share, _ in SITUATIONS.values()]))
    photographed = rng.random() < 0.55 and name != "section"
    camera = Camera.random(rng) if photographed else Camera.random_scanner(rng)
    if not photographed and rng.random() < 0.12:
        camera = replace(camera, quality=int(rng.uniform(75, 96)), bits=8)
    grey = rng.random() < (0.12 if photographed else 0.5)
    softness = rng.uniform(0.3, 0.6) * (rng.random() < 0.2)
    return name, camera, SITUATIONS[name][1](_Studio(photos, camera, grey, rng, softness=softness))
