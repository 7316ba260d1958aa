"""Cases of every kind, each drawn from its seed alone: any scene, blur and camera."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scoring import psnr
from unsmear.pipeline.simulation.blurs import (
    between,
    bright_field,
    disc,
    expose,
    random_defocus,
    random_trail,
    trimmed,
    uneven,
)
from unsmear.pipeline.simulation.cameras import Camera
from unsmear.pipeline.simulation.depth import sloped
from unsmear.pipeline.simulation.scenes import SHARES, random_scene

BLURS = {"shake": 0.5, "defocus": 0.18, "depth": 0.12, "sharp": 0.15, "section": 0.05}
BORDER = 12
_LARGE_SIDES, _SCANNED = (300, 520), ("photograph", "text", "grains", "masonry")
_FARTHEST, _DEPTH_MARGIN = 8, 20  # the largest radius of a slope of defocus, and room for its PSF


@dataclass(frozen=True)
class RandomCase:
    kind: str
    files: list[Path]
    frames: list[np.ndarray]
    truth: np.ndarray
    kernel: np.ndarray
    """The first frame's, in the middle of the picture. A slope of defocus has a point."""

    def score(self, samples: np.ndarray) -> float:
        """The PSNR of whole numbers (c, y, x)."""
        picture = np.moveaxis(samples, 0, -1) / np.iinfo(samples.dtype).max
        return psnr(picture, self.truth, BORDER)

    @property
    def best_input(self) -> float:
        return max(self.score(np.moveaxis(frame, -1, 0)) for frame in self.frames)


def random_case(
    photos: Sequence[Path],
    seed: int,
    folder: Path,
    sides: tuple[int, int],
    count: int = 1,
    scenes: Sequence[str] = tuple(SHARES),
    blurs: dict[str, float] = BLURS,
) -> RandomCase:
    """Write `count` frames into `folder`."""
    rng = np.random.default_rng(seed)
    blur, side = str(rng.choice(list(blurs), p=list(blurs.values()))), int(between(*sides, rng))
    draw = partial(random_scene, photos, rng=rng, kinds=scenes)
    if blur == "section":
        return _section(draw, side, [folder / f"{seed}-{k}.png" for k in range(count)], rng)
    kernels = [_kernel(blur, side, rng) for _ in range(count)]
    shown = kernels
    if blur in ("shake", "defocus") and rng.random() < 0.4:
        shown = [uneven(kernel, rng.uniform(0.02, 0.15), rng) for kernel in kernels]
    margin = max(kernel.shape[-1] for kernel in shown) // 2
    margin = _DEPTH_MARGIN if blur == "depth" else margin
    content, scene = draw(side + 2 * margin)
    if rng.random() < (0.4 if blur == "sharp" else 0.2):  # a softness that is the scene's own
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.4, 0.9), axes=(0, 1))
    photographed = rng.random() < (0.8 if content == "night" else 0.45)
    if rng.random() < (0.4 if photographed else 0.7):
        scene = scene.mean(-1, keepdims=True)
    camera = Camera.random(rng) if photographed else replace(Camera.random_scanner(rng), bits=8)
    # A file that stays compressed is compressed as it is written.
    quality = camera.quality if camera.lossy else None
    camera = replace(camera, quality=None) if quality else camera
    light = camera.light_of(scene, rng)
    files = [folder / f"{seed}-{k}.{'jpg' if quality else 'png'}" for k in range(count)]
    for file, kernel in zip(files, shown, strict=True):
        blurred = _sloped(light, rng) if blur == "depth" else expose(light, kernel, margin)
        Image.fromarray(camera.record(blurred, rng).squeeze()).save(file, quality=quality)
    frames = [np.atleast_3d(np.asarray(Image.open(file))) for file in files]
    kind = f"{blur} {content} {'jpeg' if quality else 'camera' if photographed else 'linear'}"
    return RandomCase(kind, files, frames, camera.truth(trimmed(light, margin)), kernels[0])


def random_snapshot(photos: Sequence[Path], seed: int, folder: Path) -> RandomCase:
    """One large frame, mostly with a long trail. Two in three are taken at night."""
    scene, blurs = "night" if seed % 3 else "photograph", {"shake": 0.8, "depth": 0.1, "sharp": 0.1}
    return random_case(photos, seed, folder, _LARGE_SIDES, scenes=[scene], blurs=blurs)


def random_scan(photos: Sequence[Path], seed: int, folder: Path) -> RandomCase:
    """One large frame from a scanner, whose defocus is the same everywhere."""
    rng = np.random.default_rng(seed)
    side, kernel = int(between(*_LARGE_SIDES, rng)), random_defocus(between(2, 8, rng), rng)
    margin, camera = len(kernel) // 2, Camera.random_scanner(rng)
    content, scene = random_scene(photos, side + 2 * margin, rng, _SCANNED)
    light = camera.light_of(scene.mean(-1, keepdims=True), rng)
    frame, file = camera.record(expose(light, kernel, margin), rng), folder / f"{seed}.png"
    Image.fromarray(frame.squeeze()).save(file)
    truth = camera.truth(trimmed(light, margin))
    return RandomCase(f"scan {content} linear", [file], [frame], truth, kernel)


def _section(
    draw: Callable[[int], tuple[str, np.ndarray]],
    side: int,
    files: list[Path],
    rng: np.random.Generator,
) -> RandomCase:
    radii, margin = [between(3, max(side / 24, 7), rng) for _ in files], 20
    content, scene = draw(side + 2 * margin)
    scene = 0.1 + 0.7 * scene.mean(-1, keepdims=True)
    truth, *pictures = bright_field(scene, [0, *radii], margin, rng)
    frames = [Camera(read_noise=between(0.003, 0.015, rng)).record(each, rng) for each in pictures]
    for file, frame in zip(files, frames, strict=True):
        Image.fromarray(frame.squeeze()).save(file)
    kernel = disc(radii[0], 2 * int(radii[0]) + 3)
    return RandomCase(f"section {content} linear", files, frames, truth.clip(0, 1), kernel)


def _sloped(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    far = between(2, _FARTHEST, rng)
    return sloped(light, (far * rng.uniform(-0.4, 0.5), far), _DEPTH_MARGIN, rng)


def _kernel(blur: str, side: int, rng: np.random.Generator) -> np.ndarray:
    if blur == "shake":
        return random_trail(between(5, side / 6, rng) if rng.random() < 0.6 else side / 8, rng)
    return random_defocus(between(1.5, side / 28, rng), rng) if blur == "defocus" else np.eye(1)
