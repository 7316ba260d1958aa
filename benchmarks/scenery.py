"""Sharp scenes (y, x, 3) of many kinds, from a folder of photographs or drawn by chance."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from pictures import read_photo
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

SHARES = {"photograph": 0.55, "text": 0.11, "night": 0.17, "sky": 0.05, "grains": 0.07}
SHARES["pattern"] = 1 - sum(SHARES.values())
_FINE = 3  # drawings are made so much larger, and shrunk
_read = cache(read_photo)


def random_scene(photos: Sequence[Path], side: int, rng: Generator) -> tuple[str, np.ndarray]:
    kind = str(rng.choice(list(SHARES), p=list(SHARES.values())))
    if kind in ("text", "grains"):
        return kind, (_text if kind == "text" else _grains)(side, rng)
    scene = _mosaic(photos, side, rng)
    return kind, {"night": _night, "sky": _sky, "pattern": _pattern}.get(kind, _same)(scene, rng)


def _mosaic(photos: Sequence[Path], side: int, rng: Generator) -> np.ndarray:
    """One photograph if it is large enough; else several, which fade into each other."""
    scene, weights = np.zeros((side, side, 3)), np.zeros((side, side, 1))
    top = 0
    while top < side:
        left, lowest = 0, side
        while left < side:
            photo = np.rot90(_read(photos[rng.integers(len(photos))], True), rng.integers(4))
            y, x = (rng.integers(max(length - side, 0) + 1) for length in photo.shape[:2])
            photo = photo[y : y + side - top, x : x + side - left]
            height, width = photo.shape[:2]
            fade = np.outer(*(np.minimum(np.hanning(n + 2)[1:-1], 0.1) for n in (height, width)))
            scene[top : top + height, left : left + width] += photo * fade[..., None]
            weights[top : top + height, left : left + width] += fade[..., None]
            left, lowest = left + width - 30 * (left + width < side), min(lowest, height)
        top += lowest - 30 * (top + lowest < side)
    return scene / weights


def _same(scene: np.ndarray, rng: Generator) -> np.ndarray:
    return scene


def _night(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """Dark, with lamps that are far brighter than white, and often a lit sign."""
    side, crowd, power = len(scene), rng.choice([6, 12, 50]), rng.choice([3, 5, 9])
    light = scene ** rng.uniform(1.5, 3) * rng.uniform(0.4, 1)
    for radius in (0.6, 1.2, 3):
        spots, count = np.zeros_like(scene), rng.integers(crowd / radius)
        rows = rng.normal(rng.uniform(0, side), side * rng.choice([0.04, 1]), count) % side
        peaks = rng.uniform(0.5, power / radius**0.5, (count, 1)) * rng.uniform(0.7, 1, (count, 3))
        spots[rows.astype(int), rng.integers(side, size=count)] = peaks
        light += ndimage.gaussian_filter(spots, radius, axes=(0, 1)) * 2 * np.pi * radius**2
    if rng.random() < 0.4:
        letters, top = _text(side, rng), rng.integers(side)
        letters = np.abs(letters - np.median(letters))[top : top + side // 5, : side // 2]
        light[top : top + side // 5, side // 4 :][:, : side // 2] += rng.uniform(1, 3) * letters
    return light


def _sky(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """Faint land under a wide, smooth sky."""
    side = len(scene)
    hills = ndimage.gaussian_filter1d(rng.normal(size=side), 6).cumsum()
    land = np.clip(np.arange(side)[:, None] - side * rng.uniform(0.5, 0.85) - hills, 0, 1)
    clouds = 0.7 + ndimage.gaussian_filter(rng.normal(size=(side, side)), 14)
    faint = 0.4 + rng.uniform(0.15, 0.6) * (scene - 0.5)
    return (clouds * (1 - land))[..., None] + land[..., None] * faint


def _pattern(scene: np.ndarray, rng: Generator) -> np.ndarray:
    """Stripes or a lattice over part of the scene, whose spectrum has peaks as a blur's has."""
    y, x = np.indices(scene.shape[:2])
    angles = rng.uniform(0, np.pi) * rng.integers(2) + np.arange(rng.integers(1, 3)) * np.pi / 2
    period = np.exp(rng.uniform(np.log(4), np.log(40)))
    waves = [np.sin((y * np.cos(a) + x * np.sin(a)) * 2 * np.pi / period) for a in angles]
    bars = np.clip((np.max(waves, axis=0) - rng.uniform(0, 0.8)) * period / 5, 0, 1)
    where = ndimage.gaussian_filter(rng.normal(size=y.shape), 25) > -0.005
    return scene * (1 - rng.uniform(0.3, 0.8) * bars * where)[..., None]


def _text(side: int, rng: Generator) -> np.ndarray:
    page = Image.new("RGB", (_FINE * side,) * 2, tuple(rng.integers(190, 256, 3)))
    pen, letters, top = ImageDraw.Draw(page), list("eeettaaooinshrdlucmfwypvbgkTAWS.,14"), 0
    usual = np.exp(rng.uniform(np.log(11), np.log(50)))
    while top < page.height:
        size = int(_FINE * usual * rng.choice([1, 1, 1, 1.6]))
        words = (
            "".join(rng.choice(letters, rng.integers(2, 9))) for _ in range(_FINE * side // size)
        )
        pen.text(
            (rng.integers(size), top),
            " ".join(words),
            tuple(rng.integers(0, 70, 3)),
            ImageFont.load_default(size),
            stroke_width=int(rng.integers(1 + size // 30)),
        )
        top += int(size * rng.uniform(1.15, 1.6))
    picture = np.asarray(page.reduce(_FINE)) / 255
    return 1 - picture if rng.random() < 0.2 else picture


def _grains(side: int, rng: Generator) -> np.ndarray:
    """Shaded ellipses or blades that hide each other, like stones, cells or grass."""
    page = Image.new("RGB", (_FINE * side,) * 2, (150, 140, 150))
    pen, usual = ImageDraw.Draw(page), np.exp(rng.uniform(np.log(2.5), np.log(14)))
    stretch, turn = rng.choice([1.3, 2, 8]), np.exp(2j * np.pi * np.arange(14) / 14)
    count = int(rng.uniform(0.1, 1.2) * (side / usual) ** 2)
    for radius in np.sort(usual * rng.lognormal(0, 0.45, min(count, 9000)))[::-1]:
        outline = radius * (turn.real * stretch**0.5 + 1j * turn.imag / stretch**0.5)
        outline = outline * np.exp(1j * rng.normal(0, 1.2)) + complex(*rng.uniform(0, side, 2))
        colour = rng.uniform(30, 225) * rng.uniform(0.85, 1.1, 3)
        pen.polygon((_FINE * outline).view(float).tolist(), tuple(colour.astype(int)))
    roughness = ndimage.gaussian_filter(rng.normal(size=(side, side, 1)), rng.uniform(0.6, 2))
    picture = np.asarray(page.reduce(_FINE)) / 255
    return np.clip(picture * (1 + rng.uniform(0, 0.12) * roughness / roughness.std()), 0, 1)
