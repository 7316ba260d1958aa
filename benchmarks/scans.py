"""Shaken scans of any size. One periodic block is blurred once, and then repeated."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import blurs
import numpy as np
import tifffile
from pictures import SAMPLES, as_counts, read_photo, with_headroom
from unsmear.pipeline.simulation.blurs import blur

CHUNK = 512
NOISE = 0.004
PSF_SIDE = 29
SHAKES = ((15, (0, 0)), (19, (11, -6)))
"""For each frame, the blur's extent and the frame's displacement, in pixels."""


@dataclass(frozen=True)
class Scan:
    frames: list[Path]
    psf: Path
    """The first frame's."""

    @property
    def jobs(self) -> dict[str, list[object]]:
        """The arguments of `unsmear restore` for the two usual kinds of job."""
        return {"known": [self.frames[0], "--psf", self.psf], "blind": [*self.frames]}


def add_picture_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--picture",
        type=Path,
        default=SAMPLES / "astronaut.png",
        help="a sharp picture, which is mirrored to any size; default: scikit-image's astronaut",
    )


def periodic_block(path: Path) -> np.ndarray:
    """A picture with its three mirror images, which repeats without a seam."""
    picture = with_headroom(read_photo(path))
    return np.pad(picture, [(0, length) for length in picture.shape], mode="symmetric")


def square(block: np.ndarray, top: int, left: int, side: int) -> np.ndarray:
    """A part of the endless repetition of a block."""
    steps = np.arange(side)
    return block.take(top + steps, 0, mode="wrap").take(left + steps, 1, mode="wrap")


def write_scan(folder: Path, block: np.ndarray, side: int, seed: int, count: int = 2) -> Scan:
    """Write one or two frames as 16-bit tiled TIFF."""
    rng = np.random.default_rng(seed)
    scan = Scan([folder / f"frame-{number}.tif" for number in range(count)], folder / "psf.tif")
    surrounded = np.pad(block, PSF_SIDE // 2, mode="wrap")
    for path, (extent, displacement) in zip(scan.frames, SHAKES, strict=False):
        kernel = blurs.shake(extent, rng, PSF_SIDE)
        if path == scan.frames[0]:
            tifffile.imwrite(scan.psf, kernel.astype(np.float32))
        counts = as_counts(blurs.noisy(blur(surrounded, kernel), NOISE, rng))
        chunks = _chunks(np.roll(counts, displacement, axis=(0, 1)), side)
        tifffile.imwrite(
            path, chunks, shape=(side, side), dtype=np.uint16, tile=(CHUNK, CHUNK), bigtiff=True
        )
    return scan


def _chunks(block: np.ndarray, side: int) -> Iterator[np.ndarray]:
    extended = np.pad(block, (0, CHUNK), mode="wrap")
    for corner in product(range(0, side, CHUNK), repeat=2):
        top, left = np.mod(corner, block.shape)
        yield extended[top : top + CHUNK, left : left + CHUNK]
