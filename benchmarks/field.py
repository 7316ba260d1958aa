"""A scan whose defocus grows from a disc of radius 1 px in the middle to 4 px in the corners.

  given  a given field of PSFs against the middle's PSF, in unsmear and in scikit-image
  alone  one frame and no option, against the input
  blind  a pair, whose second frame reaches 5 px: space-variant against one PSF for each frame
  cost   the final pass's time and the peak memory, with the given field against one PSF

The corners are four squares of a quarter of the side. The first three parts each write a map of
their errors, in the order printed, in which white is a tenth of the range or more.
"""

import json
from argparse import Namespace
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import blurs
import numpy as np
import tifffile
from commands import parser_for, restore, run_parts, show
from peer import richardson_lucy
from pictures import as_counts, middle, read_tiff
from PIL import Image
from scans import NOISE, add_picture_option, periodic_block, square
from scoring import decibels, psnr
from unsmear.pipeline.simulation.blurs import blur, disc

PSF_SIDE = 13
GRID = 7
RADIUS_STEP = 0.25
UNIFORM = "--set", "grid.min_gain=100", "--set", "chosen.min_gain=100"
"""More than a field gains on any picture."""


@dataclass(frozen=True)
class Lens:
    side: int
    corner_radius: float = 4

    def radius(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A curved focal surface: defocus grows with the square of the distance from the axis."""
        down, across = (2 * place / (self.side - 1) - 1 for place in (rows, columns))
        return 1 + (self.corner_radius - 1) * (down**2 + across**2) / 2

    def photograph(self, block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each pixel mixes the two nearest of many uniform blurs: far finer than the given grid."""
        margin, places = PSF_SIDE // 2, np.arange(self.side, dtype=np.float32)
        scene = square(block.astype(np.float32), -margin, -margin, self.side + 2 * margin)
        radii = self.radius(places[:, None], places)
        frame = np.zeros_like(radii)
        for radius in np.arange(1, self.corner_radius + RADIUS_STEP, RADIUS_STEP).tolist():
            share = np.maximum(1 - abs(radii - radius) / RADIUS_STEP, 0)
            frame += share * blur(scene, disc(radius, PSF_SIDE).astype(np.float32))
        return as_counts(blurs.noisy(frame, NOISE, rng))

    def write_psfs(self, folder: Path) -> dict[str, Path]:
        paths = {"the middle's PSF": folder / "middle.tif", "given field": folder / "field.tif"}
        tifffile.imwrite(folder / "middle.tif", disc(1, PSF_SIDE).astype(np.float32))
        centres = list(product(np.linspace(0, self.side - 1, GRID).round().tolist(), repeat=2))
        radii = self.radius(*np.transpose(centres))
        kernels = np.array([disc(radius, PSF_SIDE) for radius in radii], np.float32)
        layout = json.dumps({"picture_shape": [self.side] * 2, "centres": centres})
        notes = {"unsmear": {"psf_layout": layout}}
        tifffile.imwrite(folder / "field.tif", kernels, photometric="minisblack", metadata=notes)
        return paths


def write_frames(lenses: list[Lens], options: Namespace, folder: Path) -> list[Path]:
    block, rng = periodic_block(options.picture), np.random.default_rng(options.seed)
    paths = [folder / f"frame-{number}.tif" for number in range(len(lenses))]
    for path, lens in zip(paths, lenses, strict=True):
        tifffile.imwrite(path, lens.photograph(block, rng), tile=(512, 512))
    return paths


def restored(folder: Path, *words: object) -> np.ndarray:
    restore(*words, "-o", folder / "restored.tif")
    return read_tiff(folder / "restored.tif")


def compare(results: dict[str, np.ndarray], options: Namespace, part: str) -> None:
    """Print each result's scores, and how far the last one is ahead of the one before."""
    truth = square(periodic_block(options.picture), 0, 0, options.side)
    quarter = options.side // 4
    corners = list(product([slice(quarter), slice(-quarter, None)], repeat=2))
    scores = []
    for name, picture in results.items():
        whole = psnr(picture, truth, border=4)
        each = np.array([psnr(picture[corner], truth[corner], border=4) for corner in corners])
        outer = decibels(np.mean(10 ** (-each / 10)))  # pooled, lest an empty corner dominate
        inner = psnr(middle(picture, quarter), middle(truth, quarter), border=4)
        scores.append(np.array([whole, outer, inner]))
        show(name, f"whole {whole:6.2f}, corners {outer:6.2f}, middle {inner:6.2f} dB")
    gains = scores[-1] - scores[-2]
    show("gain", "whole {:+6.2f}, corners {:+6.2f}, middle {:+6.2f} dB".format(*gains))
    errors = np.hstack([abs(picture - truth) for picture in results.values()])
    options.maps.mkdir(parents=True, exist_ok=True)
    path = options.maps / f"field-errors-{part}.png"
    Image.fromarray(np.rint(255 * np.minimum(10 * errors, 1)).astype(np.uint8)).save(path)
    show("error map", str(path))


def given(options: Namespace, folder: Path) -> None:
    lens = Lens(options.side)
    (frame,) = write_frames([lens], options, folder)
    results = {"input": read_tiff(frame)}
    results["scikit-image, the middle's PSF"] = richardson_lucy(results["input"], disc(1, PSF_SIDE))
    for name, psf in lens.write_psfs(folder).items():
        results[name] = restored(folder, frame, "--psf", psf)
    compare(results, options, "given")


def alone(options: Namespace, folder: Path) -> None:
    (frame,) = write_frames([Lens(options.side)], options, folder)
    compare({"input": read_tiff(frame), "default": restored(folder, frame)}, options, "alone")


def blind(options: Namespace, folder: Path) -> None:
    frames = write_frames([Lens(options.side), Lens(options.side, 5)], options, folder)
    results = {
        "first frame": read_tiff(frames[0]),
        "uniform": restored(folder, *frames, *UNIFORM),
        "space-variant": restored(folder, *frames, "--graph", "space-variant"),
    }
    compare(results, options, "blind")


def cost(options: Namespace, folder: Path) -> None:
    lens = Lens(options.cost_side)
    (frame,) = write_frames([lens], options, folder)
    runs = []
    for name, psf in lens.write_psfs(folder).items():
        runs.append(done := restore(frame, "--psf", psf, "-o", folder / "restored.tif"))
        show(
            name,
            f"command {done.seconds:.1f} s, tile tasks {done.tile_seconds:.1f} s in all, "
            f"peak {done.resident_mb:.0f} MB",
        )
    one, field = runs
    show(
        "field against one PSF",
        f"{field.tile_seconds / one.tile_seconds:.2f} times the final pass, "
        f"{field.resident_mb / one.resident_mb:.2f} times the memory",
    )


PARTS = {"given": given, "alone": alone, "blind": blind, "cost": cost}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--side", type=int, default=1024, help="of all but cost; default: 1024")
    parser.add_argument("--cost-side", type=int, default=4096, help="default: 4096 px, or 17 MP")
    parser.add_argument("--maps", type=Path, default=Path(), metavar="FOLDER", help="default: here")
    add_picture_option(parser)
    run_parts(parser, PARTS)
