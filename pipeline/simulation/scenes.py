"""Sharp scenes (y, x, 3) of many kinds, from a folder of photographs or drawn at random."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from ...stages.operators.arrays import Array
from .blurs import between

SHARES = {"photograph": 0.5, "text": 0.1, "night": 0.15, "sky": 0.05, "grains": 0.06}
SHARES |= {"pattern": 0.05, "masonry": 0.05, "masts": 0.04}
_FINE = 3  # drawings are made so much larger, and shrunk
_LARGE = 512**2  # pixels; a smaller picture is drawn less often


def random_scene(
    photos: Sequence[Path], side: int, rng: Generator, kinds: Sequence[str] = tuple(SHARES)
) -> tuple[str, Array]:
    """A scene's kind and its values, which exceed 1 only in lamps."""
    shares = np.array([SHARES[kind] for kind in kinds])
    kind = str(rng.choice(kinds, p=shares / shares.sum()))
    if kind in ("text", "grains"):
        return kind, (_text if kind == "text" else _grains)(side, rng)
    changes = {"night": _night, "sky": _sky, "pattern": _pattern}
    changes |= {"masonry": _masonry, "masts": _masts}
    return kind, changes.get(kind, _same)(_collage(photos, side, rng), rng)


@cache
def _read(path: Path) -> Image.Image:
    with Image.open(path) as photo:
        if photo.mode.startswith("I;16"):
            return Image.fromarray((np.asarray(photo) >> 8).astype(np.uint8)).convert("RGB")
        return photo.convert("RGBA").convert("RGB")


def _cut_out(photos: Sequence[Path], side: int, rng: Generator) -> Array:
    """A square of at most `side` pixels, turned at random. Reducing it makes it sharper."""
    photo = _read(photos[int(rng.integers(len(photos)))])
    while rng.random() > photo.width * photo.height / _LARGE:
        photo = _read(photos[int(rng.integers(len(photos)))])
    span = min(round(side * rng.choice([1, between(1, 2.5, rng)])), *photo.size)
    left, top = (int(rng.integers(length - span + 1)) for length in photo.size)
    part = photo.crop((left, top, left + span, top + span))
    part = part.resize((min(side, span),) * 2, Image.Resampling.LANCZOS)
    return np.asarray(np.rot90(np.asarray(part) / 255, int(rng.integers(4))))


def _collage(photos: Sequence[Path], side: int, rng: Generator) -> Array:
    """One photograph if it is large enough; else several, which fade into each other."""
    scene, weights = np.zeros((side, side, 3)), np.zeros((side, side, 1))
    top = 0
    while top < side:
        left, lowest = 0, side
        while left < side:
            photo = _cut_out(photos, side, rng)[: side - top, : side - left]
            height, width = photo.shape[:2]
            down, across = (np.minimum(np.hanning(n + 2)[1:-1], 0.1) for n in (height, width))
            fade = np.outer(down, across)[..., None]
            scene[top : top + height, left : left + width] += photo * fade
            weights[top : top + height, left : left + width] += fade
            left, lowest = left + width - 30 * (left + width < side), min(lowest, height)
        top += lowest - 30 * (top + lowest < side)
    return scene / weights


def _same(scene: Array, rng: Generator) -> Array:
    return scene


def _night(scene: Array, rng: Generator) -> Array:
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


def _sky(scene: Array, rng: Generator) -> Array:
    """Faint land under a wide, smooth sky."""
    side = len(scene)
    hills = ndimage.gaussian_filter1d(rng.normal(size=side), 6).cumsum()
    land = np.clip(np.arange(side)[:, None] - side * rng.uniform(0.5, 0.85) - hills, 0, 1)
    clouds = 0.7 + ndimage.gaussian_filter(rng.normal(size=(side, side)), 14)
    faint = 0.4 + rng.uniform(0.15, 0.6) * (scene - 0.5)
    return np.asarray((clouds * (1 - land))[..., None] + land[..., None] * faint)


def _pattern(scene: Array, rng: Generator) -> Array:
    """Stripes or a lattice over part of the scene, whose spectrum has peaks as a blur's has."""
    y, x = np.indices(scene.shape[:2])
    angles = rng.uniform(0, np.pi) * rng.integers(2) + np.arange(rng.integers(1, 3)) * np.pi / 2
    period = between(4, 40, rng)
    waves = [np.sin((y * np.cos(a) + x * np.sin(a)) * 2 * np.pi / period) for a in angles]
    bars = np.clip((np.max(waves, axis=0) - rng.uniform(0, 0.8)) * period / 5, 0, 1)
    where = ndimage.gaussian_filter(rng.normal(size=y.shape), 25) > -0.005
    return np.asarray(scene * (1 - rng.uniform(0.3, 0.8) * bars * where)[..., None])


def _masonry(scene: Array, rng: Generator) -> Array:
    """Bricks, tiles or planks in perspective. A search can take their joints for a trail."""
    y, x = np.indices((_FINE * len(scene),) * 2) / _FINE
    turn = np.pi / 2 * rng.integers(2) + rng.normal(0, rng.choice([0.03, 0.15, 1]))
    places = (x + 1j * y) * np.exp(1j * turn)
    places /= 1 + (rng.uniform(0, 0.3) * x + rng.uniform(0, 0.15) * y) / len(scene)
    height = between(10, 55, rng)
    length, joint = height * rng.choice([1, 2.5, 4, 8, 40]), height * rng.uniform(0.05, 0.22)
    row, across = np.divmod(places.imag, height)
    column, along = np.divmod(places.real + length * rng.choice([0, 0.37, 0.5]) * row, length)
    shades = rng.normal(rng.uniform(0.3, 0.7), rng.choice([0.01, 0.03, 0.1]), (64, 64))
    wall = shades[row.astype(int) % 64, column.astype(int) % 64]
    wall[(across < joint) | (along < joint)] = shades.mean() + rng.choice([-0.25, 0.15, 0.3])
    wall = ndimage.gaussian_filter(wall, _FINE * rng.uniform(0.3, 0.7))[::_FINE, ::_FINE, None]
    return np.asarray(np.clip(wall + rng.uniform(0.02, 0.25) * (scene - scene.mean()), 0, 1))


def _masts(scene: Array, rng: Generator) -> Array:
    """A few long, nearly parallel things before an empty ground, cut from the photograph."""
    side, lean = len(scene), rng.normal(0, rng.choice([0.01, 0.3]))
    y, x = np.indices((side, side))
    ground = rng.uniform(0.15, 0.85) + rng.normal(0, 0.1) * (y[..., None] / side - 0.5)
    picture = np.broadcast_to(ground, scene.shape)
    for _ in range(rng.integers(1, 6)):
        top, width = rng.uniform(-0.3, 0.4) * side, between(1, side / 12, rng)
        middle = rng.uniform(0.1, 0.9) * side + (lean + rng.normal(0, 0.02)) * (y - side / 2)
        taper = np.clip((y - top) / side * rng.choice([1, 8]), 0, 1)
        inside = np.clip(width * taper - abs(x - middle), 0, 1)[..., None]
        surface = rng.uniform(0.1, 0.9) + rng.uniform(0.2, 1) * (scene - scene.mean())
        picture = picture + inside * (surface - picture)
    return np.asarray(np.rot90(picture, int(rng.integers(4))).clip(0, 1))


def _text(side: int, rng: Generator) -> Array:
    page = Image.new("RGB", (_FINE * side,) * 2, tuple(rng.integers(190, 256, 3)))
    pen, letters, top = ImageDraw.Draw(page), list("eeettaaooinshrdlucmfwypvbgkTAWS.,14"), 0
    usual = between(11, 50, rng)
    while top < page.height:
        size = int(_FINE * usual * rng.choice([1, 1, 1, 1.6]))
        words = (
            "".join(rng.choice(letters, rng.integers(2, 9))) for _ in range(_FINE * side // size)
        )
        pen.text(
            (int(rng.integers(size)), top),
            " ".join(words),
            tuple(rng.integers(0, 70, 3)),
            ImageFont.load_default(size),
            stroke_width=int(rng.integers(1 + size // 30)),
        )
        top += int(size * rng.uniform(1.15, 1.6))
    picture = np.asarray(page.reduce(_FINE)) / 255
    return np.asarray(1 - picture if rng.random() < 0.2 else picture)


def _grains(side: int, rng: Generator) -> Array:
    """Shaded ellipses or blades that hide each other, like stones, cells or grass."""
    page = Image.new("RGB", (_FINE * side,) * 2, (150, 140, 150))
    pen, usual = ImageDraw.Draw(page), between(2.5, 14, rng)
    stretch, turn = rng.choice([1.3, 2, 8]), np.exp(2j * np.pi * np.arange(14) / 14)
    count = int(rng.uniform(0.1, 1.2) * (side / usual) ** 2)
    for radius in np.sort(usual * rng.lognormal(0, 0.45, min(count, 9000)))[::-1]:
        outline = radius * (turn.real * stretch**0.5 + 1j * turn.imag / stretch**0.5)
        outline = outline * np.exp(1j * rng.normal(0, 1.2)) + complex(*rng.uniform(0, side, 2))
        colour = rng.uniform(30, 225) * rng.uniform(0.85, 1.1, 3)
        pen.polygon((_FINE * outline).view(float).tolist(), tuple(colour.astype(int)))
    roughness = ndimage.gaussian_filter(rng.normal(size=(side, side, 1)), rng.uniform(0.6, 2))
    picture = np.asarray(page.reduce(_FINE)) / 255
    return np.asarray(
        np.clip(picture * (1 + rng.uniform(0, 0.12) * roughness / roughness.std()), 0, 1)
    )
