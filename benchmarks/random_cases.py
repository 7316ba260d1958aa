"""Cases of every kind, each drawn from its seed alone: any scene, blur and camera."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from exposures import between, photographed, random_defocus, random_trail, scanned, uneven
from PIL import Image
from scenery import random_scene
from scipy import ndimage
from scoring import psnr

BLURS = {"shake": 0.55, "defocus": 0.25, "sharp": 0.2}
BORDER = 12


@dataclass(frozen=True)
class RandomCase:
    kind: str
    files: list[Path]
    frames: list[np.ndarray]
    truth: np.ndarray
    kernel: np.ndarray
    """The first frame's, in the middle of the picture."""

    def score(self, samples: np.ndarray) -> float:
        """The PSNR of whole numbers (c, y, x)."""
        picture = np.moveaxis(samples, 0, -1) / np.iinfo(samples.dtype).max
        return psnr(picture, self.truth, BORDER)

    @property
    def best_input(self) -> float:
        return max(self.score(np.moveaxis(frame, -1, 0)) for frame in self.frames)


def random_case(
    photos: Sequence[Path], seed: int, folder: Path, sides: tuple[int, int], count: int = 1
) -> RandomCase:
    """Write `count` frames into `folder`."""
    rng = np.random.default_rng(seed)
    blur, side = str(rng.choice(list(BLURS), p=list(BLURS.values()))), int(between(*sides, rng))
    kernels = [_kernel(blur, side, rng) for _ in range(count)]
    shown = kernels
    if blur != "sharp" and rng.random() < 0.35:
        shown = [uneven(kernel, rng.uniform(0.02, 0.15), rng) for kernel in kernels]
    margin = max(kernel.shape[-1] for kernel in shown) // 2
    content, scene = random_scene(photos, side + 2 * margin, rng)
    if rng.random() < (0.4 if blur == "sharp" else 0.2):  # a softness that is the scene's own
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.4, 0.9), axes=(0, 1))
    camera = rng.random() < 0.45
    if rng.random() < (0.4 if camera else 0.7):
        scene = scene.mean(-1, keepdims=True)
    frames, truth = (photographed if camera else scanned)(scene, shown, rng)
    quality = int(rng.uniform(65, 98)) if camera and rng.random() < 0.7 else None
    files = [folder / f"{seed}-{k}.{'jpg' if quality else 'png'}" for k in range(count)]
    for file, frame in zip(files, frames, strict=True):
        Image.fromarray(frame.squeeze()).save(file, quality=quality)
    frames = [np.atleast_3d(np.asarray(Image.open(file))) for file in files]
    kind = f"{blur} {content} {'jpeg' if quality else 'camera' if camera else 'linear'}"
    return RandomCase(kind, files, frames, truth, kernels[0])


def _kernel(blur: str, side: int, rng: np.random.Generator) -> np.ndarray:
    if blur == "shake":
        return random_trail(between(5, side / 6, rng) if rng.random() < 0.6 else side / 8, rng)
    return random_defocus(between(1.5, side / 28, rng), rng) if blur == "defocus" else np.eye(1)
