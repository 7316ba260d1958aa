"""Drawing a street with shapes, text and texture, and photographing it with a shaking hand."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from ...stages.model import Array
from ...stages.operators.fourier import convolve

ROWS, COLUMNS = 384, 512
SUPPORT = 25
NOISE = 0.004
_GAMMA, _PHOTONS = 2.2, 20_000  # the photons of white
_MARGIN = SUPPORT // 2
_FINE = 3  # drawn this much larger and reduced, for smooth edges
_WALLS = [(196, 98, 72), (226, 196, 138), (92, 134, 158), (214, 208, 196), (128, 152, 108)]
_SIGNS = ["BOOKS", "Bakery", "OPTICS", "Hotel 27", "Maps"]
_INK, _PAPER = (32, 36, 46), (238, 234, 222)


def draw_scene(rng: np.random.Generator) -> Array:
    """The sharp scene (c, y, x) in 0 to 1, with a margin that the blur draws on."""
    height, width = (_FINE * (side + 2 * _MARGIN) for side in (ROWS, COLUMNS))
    sky = np.linspace((96, 150, 214), (236, 226, 206), height)[:, None].repeat(width, 1)
    picture = Image.fromarray(sky.astype(np.uint8))
    pen, ground = ImageDraw.Draw(picture), int(0.78 * height)
    pen.circle((0.84 * width, 0.13 * height), 0.05 * width, (246, 222, 130))
    edges = np.linspace(0, width, len(_WALLS) + 1).astype(int)
    for left, right, wall, sign in zip(edges, edges[1:], _WALLS, _SIGNS, strict=False):
        _house(pen, (left, int(rng.uniform(0.22, 0.38) * height), right, ground), wall, sign, rng)
    _cobbles(pen, (0, ground, width, height), rng)
    for x in (0.2, 0.8):
        _tree(pen, x * width, ground + 60, rng)
    _board(pen, width // 2, int(0.87 * height))
    pixels = np.moveaxis(np.asarray(picture.reduce(_FINE), np.float32), -1, 0) / 255
    grain = sum(
        ndimage.gaussian_filter(rng.normal(size=pixels.shape[1:]), s) * s for s in (1, 3, 9)
    )
    return np.asarray(np.clip(pixels * (1 + 0.05 * grain), 0.02, 0.98), np.float32)


def shake(rng: np.random.Generator, extent: int) -> Array:
    """The PSF of a hand that wanders over `extent` pixels, with its centroid in the middle."""
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 2000)), 120, mode="wrap").cumsum(1)[
        :, :1400
    ]
    path -= path.mean(1, keepdims=True)
    path *= min((extent - 1) / np.ptp(path, axis=1).max(), (_MARGIN - 1) / abs(path).max())
    along_y, along_x = np.maximum(1 - abs(path[..., None] + _MARGIN - np.arange(SUPPORT)), 0)
    return np.asarray(along_y.T @ along_x / path.shape[1], np.float32)


def photograph(scene: Array, psf: Array | None, rng: np.random.Generator) -> Array:
    """An 8-bit frame (c, y, x): blurred and noisy, or perfect if there is no PSF."""
    light = scene if psf is None else convolve(scene, psf) + rng.normal(0, NOISE, scene.shape)
    inner = light[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    return np.asarray(np.rint(255 * inner.clip(0, 1)), np.uint8)


def snapshot(scene: Array, psf: Array, rng: np.random.Generator) -> Array:
    """As a camera takes it: blurred in linear light, with photon noise and a tone curve."""
    light = rng.poisson(_PHOTONS * convolve(scene**_GAMMA, psf).clip(0)) / _PHOTONS
    return photograph(light ** (1 / _GAMMA), None, rng)


def _house(
    pen: ImageDraw.ImageDraw,
    box: tuple[int, int, int, int],
    wall: tuple[int, int, int],
    sign: str,
    rng: np.random.Generator,
) -> None:
    left, top, right, bottom = box
    middle, width = (left + right) / 2, right - left
    pen.rectangle(box, wall, _INK, 3)
    roof = [(left, top), (middle, top - rng.uniform(90, 170)), (right, top)]
    pen.polygon(roof, _shaded((120, 62, 54), rng), _INK, 3)
    pen.circle((middle, top - 42), 24, _PAPER, _INK, 5)
    for y in range(top + 30, bottom - 330, 112):
        for x in (left + width * share for share in (0.12, 0.41, 0.7)):
            pen.rectangle((x, y, x + 58, y + 78), _shaded((70, 92, 116), rng), _PAPER, 6)
            pen.line((x + 29, y, x + 29, y + 78), _PAPER, 4)
    pen.rounded_rectangle((left + 14, bottom - 250, right - 14, bottom - 175), 14, _INK)
    pen.text((middle, bottom - 212), sign, _PAPER, ImageFont.load_default(50), "mm")
    pen.rounded_rectangle((middle - 48, bottom - 150, middle + 48, bottom), 30, _shaded(_INK, rng))


def _cobbles(
    pen: ImageDraw.ImageDraw, box: tuple[int, int, int, int], rng: np.random.Generator
) -> None:
    pen.rectangle(box, (78, 76, 78))
    for y in range(box[1], box[3], 30):
        for x in range(-int(rng.integers(56)), box[2], 56):
            pen.ellipse((x, y + 2, x + 51, y + 28), _shaded((146, 140, 134), rng))


def _tree(pen: ImageDraw.ImageDraw, x: float, foot: float, rng: np.random.Generator) -> None:
    pen.line((x, foot, x, foot - 330), (74, 52, 38), 18)
    for dx, dy in rng.normal(0, (40, 52), (260, 2)):
        pen.circle((x + dx, foot - 440 + dy), rng.uniform(7, 17), _shaded((70, 124, 60), rng))


def _board(pen: ImageDraw.ImageDraw, x: int, y: int) -> None:
    pen.rounded_rectangle((x - 360, y - 88, x + 360, y + 92), 20, _PAPER, _INK, 6)
    pen.text((x, y - 32), "unsmear", (176, 48, 44), ImageFont.load_default(92), "mm")
    line = "Shaken pictures in, a sharp one out."
    pen.text((x, y + 50), line, _INK, ImageFont.load_default(40), "mm")


def _shaded(colour: tuple[int, int, int], rng: np.random.Generator) -> tuple[int, ...]:
    return tuple((np.array(colour) * rng.uniform(0.65, 1.4)).clip(0, 255).astype(int).tolist())
