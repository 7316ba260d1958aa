"""Printed pages under a scanner whose lens is soft."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...stages.model import Array
from ...stages.operators.families import disc
from ...stages.operators.fourier import convolve

_ROWS, _COLUMNS = 320, 400
_FINE = 3  # drawn this much larger and reduced, for smooth edges
_INK, _PAPER = 35, 228
_DEFOCUS, _NOISE = 3.2, 1.0
_GOODS = "barley", "timber", "salt", "wool", "copper", "linen", "herring", "slate", "honey"
_PORTS = "Bergen", "Lisbon", "Riga", "Cadiz", "Leith", "Bremen", "Genoa", "Visby"


def draw_page(number: int, rng: np.random.Generator) -> Array:
    """A page of a harbour's ledger, (1, y, x) in 0 to 255."""
    page = Image.new("L", (_FINE * _COLUMNS, _FINE * _ROWS), _PAPER)
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(46)
    pen.text((70, 50), f"Harbour ledger, page {number}", _INK, ImageFont.load_default(84))
    pen.line((70, 165, 1130, 165), _INK, 6)
    for line, y in enumerate(range(195, 880, 62), start=1):
        cargo = f"{rng.integers(12, 990)} crates of {rng.choice(_GOODS)} from {rng.choice(_PORTS)}"
        pen.text((70, y), f"{number}.{line:02}   {cargo}", _INK, font)
        pen.text((1130, y), f"{rng.uniform(10, 999):.2f}", _INK, font, "ra")
    return np.asarray(page.reduce(_FINE), np.float32)[None]


def scanned(page: Array, rng: np.random.Generator) -> Array:
    light = convolve(page, disc(_DEFOCUS, 0.5)) + rng.normal(0, _NOISE, page.shape)
    return np.asarray(light.round().clip(0, 255), np.uint8)
