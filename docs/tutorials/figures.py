"""The tutorials' pictures, from the files that their commands left in a folder."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageDraw, ImageFont
from unsmear.pipeline import open_store
from unsmear.pipeline.demo.running import psnr

GAP, CAPTION, BACKDROP = 8, 26, (24, 26, 30)


@dataclass(frozen=True)
class Panel:
    caption: str
    pixels: np.ndarray
    """(c, y, x) in 8 bits."""
    score: float | None = None
    """The PSNR against the truth, over more than is shown."""

    @property
    def title(self) -> str:
        return self.caption if self.score is None else f"{self.caption}: {self.score:.1f} dB"


@dataclass(frozen=True)
class Figure:
    """Its first panel is an input, and its last a result."""

    name: str
    """That of its file, if a page shows it."""
    panels: list[Panel]
    least_gain: float | None = None

    @property
    def gain(self) -> float:
        return self.panels[-1].score - self.panels[0].score


def photograph(folder: Path) -> Iterator[Figure]:
    truth, shaken, sharp, sign = (
        _read(folder / name)
        for name in ("truth.png", "street.jpg", "sharp.png", "sign-restored.png")
    )
    yield Figure("photograph", _scored({"Shaken": shaken, "Restored": sharp}, truth), 4)
    box = np.s_[:, 225:247, 316:396]
    crops = {"The crop": shaken[box], "Restored alone": sign, "Cut from the whole": sharp[box]}
    yield Figure("failure", [Panel(c, crop.repeat(3, 1).repeat(3, 2)) for c, crop in crops.items()])


def slide(folder: Path) -> Iterator[Figure]:
    """Around a corner at which four tiles meet."""
    result, pattern = open_store(folder / "sharp.zarr"), _read(folder / "truth.png")
    row, column = result.record["tiling"]["tile"]
    box = np.s_[:, row - 160 : row + 160, column - 224 : column + 224]
    truth = pattern.take(np.r_[box[1]], 1, mode="wrap").take(np.r_[box[2]], 2, mode="wrap")
    parts = {"Out of focus": _read(folder / "slide.tif"), "Restored": result["image"].data}
    crops = {caption: np.asarray(pixels[box]) for caption, pixels in parts.items()}
    yield Figure("slide", _scored(crops, truth), 2)


def stack(folder: Path) -> Iterator[Figure]:
    """The middle plane above a section along z. Each channel is stretched to its own range."""
    truth = tifffile.imread(folder / "truth.ome.tif").astype(float)
    offset = truth.min()

    def panel(caption: str, name: str) -> Panel:
        voxels = tifffile.imread(folder / name).astype(float)  # (z, c, y, x)
        score = 10 * np.log10(np.ptp(truth) ** 2 / np.mean((voxels - truth) ** 2))
        white = np.percentile(voxels - offset, 99.9, (0, 2, 3), keepdims=True)
        light = ((voxels - offset) / white).clip(0, 1) ** 0.8
        plane = light[len(light) // 2].repeat(2, 1).repeat(2, 2)
        section = light[:, :, 80].swapaxes(0, 1).repeat(5, 1).repeat(2, 2)
        green, magenta = np.concatenate([plane, np.full_like(section[:, :2], 0.5), section], 1)
        return Panel(caption, (255 * np.stack([magenta, green, magenta])).astype(np.uint8), score)

    recorded = panel("Recorded", "cells.ome.tif")
    yield Figure("stack", [recorded, panel("Restored from its optics", "sharp.ome.tif")], 3)
    yield Figure("", [recorded, panel("Restored with the beads", "measured.ome.tif")], 1)


def batch(folder: Path) -> Iterator[Figure]:
    truth = _read(folder / "truth/page-5.png")
    pages = {"Scanned": "pages/page-5.png", "Restored": "restored/page-5.png"}
    pixels = {caption: _read(folder / name) for caption, name in pages.items()}
    yield Figure("batch", _scored(pixels, truth), 2)


def save(rows: list[list[Panel]], path: Path) -> None:
    height, width = rows[0][0].pixels.shape[1:]
    size = GAP + len(rows[0]) * (width + GAP), GAP + len(rows) * (height + CAPTION)
    sheet = Image.new("RGB", size, BACKDROP)
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            x, y = GAP + column * (width + GAP), row * (height + CAPTION)
            pen.text((x, y + CAPTION / 2), panel.title, "white", font, "lm")
            sheet.paste(
                Image.fromarray(np.moveaxis(panel.pixels, 0, -1).squeeze()), (x, y + CAPTION)
            )
    sheet.save(path, quality=85)


def overview(figures: dict[str, Figure]) -> list[list[Panel]]:
    """For the README: a part of three figures, before above after."""
    parts = {
        "photograph": ("A shaken photograph", np.s_[:, 184:384, 106:406]),
        "slide": ("A slide out of focus", np.s_[:, 60:260, 74:374]),
        "stack": ("A widefield stack", np.s_[:, 40:240, 20:320]),
    }
    return [
        [
            Panel("Restored" if k else caption, figures[name].panels[k].pixels[box])
            for name, (caption, box) in parts.items()
        ]
        for k in (0, -1)
    ]


def _scored(pictures: dict[str, np.ndarray], truth: np.ndarray) -> list[Panel]:
    return [Panel(caption, pixels, psnr(pixels, truth)) for caption, pixels in pictures.items()]


def _read(path: Path) -> np.ndarray:
    pixels = tifffile.imread(path) if path.suffix == ".tif" else np.asarray(Image.open(path))
    return np.moveaxis(np.atleast_3d(pixels), -1, 0)
