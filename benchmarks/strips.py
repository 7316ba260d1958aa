"""A colour slide whose focus changes from one scanned strip to the next, restored blindly.

  gains  each strip's gain and the peak memory, at a quarter of the side and then at all of it
  seams  small tiles against the untiled result, on five seeds

The default side gives 100 MP, which takes several minutes.
"""

from argparse import Namespace
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
import xarray
from commands import parser_for, restore, run_parts, show
from pictures import SAMPLES, as_counts, read_photo, with_headroom
from scoring import decibels
from unsmear.pipeline.simulation.blurs import blur, disc

CHUNK = 512
RADII = 0, 0, 1.5, 2, 3, 4
"""Of the strips' defocus, in pixels. Every six strips have each of these once."""
NOISE = 0.004
_PSF_SIDE = 11


class Slide:
    """Tissue that repeats without a seam, in strips that are one chunk wide."""

    def __init__(self, picture: Path, side: int, seed: int) -> None:
        rng, tissue = np.random.default_rng(seed), read_photo(picture, colour=True)
        half = with_headroom(tissue[: CHUNK // 2, : CHUNK // 2])
        self.sharp = np.pad(half, [(0, CHUNK // 2)] * 2 + [(0, 0)], "symmetric")
        surrounded = np.pad(self.sharp, [(_PSF_SIDE // 2,) * 2] * 2 + [(0, 0)], "wrap")
        blurred = {r: blur(surrounded, disc(r, _PSF_SIDE)) if r else self.sharp for r in RADII}
        self.chunks = {
            radius: as_counts(light + rng.normal(0, NOISE, light.shape))
            for radius, light in blurred.items()
        }
        self.side, self.radii = side, np.resize(rng.permutation(RADII), -(-side // CHUNK))

    def write(self, path: Path) -> Path:
        layout = {"shape": (self.side, self.side, 3), "dtype": np.uint8, "tile": (CHUNK, CHUNK)}
        tifffile.imwrite(path, self._chunks(), **layout)
        return path

    def _chunks(self) -> Iterator[np.ndarray]:
        return (self.chunks[radius] for _, radius in product(self.radii, repeat=2))

    def gains(self, store: Path) -> Iterator[tuple[float, float]]:
        """Each whole strip's radius, and its gain in dB."""
        image, count = xarray.open_zarr(store, consolidated=False)["image"], self.side // CHUNK
        for strip, radius in enumerate(self.radii[:count]):
            samples = image[:, : count * CHUNK, strip * CHUNK : (strip + 1) * CHUNK].values
            chunks = np.moveaxis(samples, 0, -1).reshape(count, CHUNK, CHUNK, 3)
            before, after = (
                decibels(np.mean((each / 255 - self.sharp) ** 2))
                for each in (self.chunks[radius], chunks)
            )
            yield radius, after - before


def gains(options: Namespace, folder: Path) -> None:
    for side in (options.side // 4, options.side):
        slide, out = Slide(options.picture, side, options.seed), folder / "sharp.zarr"
        done = restore(slide.write(folder / "slide.tif"), "-o", out, "--workers", options.workers)
        show(f"{side**2 / 1e6:.0f} MP", f"{done.seconds:.0f} s, peak {done.private_mb:.0f} MB")
        radii, found = np.transpose(list(slide.gains(out)))
        for radius in np.unique(radii):
            own = found[radii == radius]
            show(f"  {len(own)} of radius {radius}", f"{own.min():+.2f} to {own.max():+.2f} dB")


def seams(options: Namespace, folder: Path) -> None:
    for seed in range(options.seed, options.seed + 5):
        frame, results = Slide(options.picture, 2 * CHUNK, seed).write(folder / "slide.tif"), []
        for tile in (384, 2 * CHUNK):
            restore(frame, "-o", folder / "sharp.tif", "--tile", tile, "--dtype", "float32")
            results.append(tifffile.imread(folder / "sharp.tif") / 255)
        show(f"seed {seed}", f"{decibels(np.mean(np.subtract(*results) ** 2)):.1f} dB")


PARTS = {"gains": gains, "seams": seams}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--side", type=int, default=20 * CHUNK, help="default: %(default)s")
    parser.add_argument("--workers", type=int, default=2, help="default: 2")
    hint = "sharp tissue; default: scikit-image's immunohistochemistry"
    parser.add_argument("--picture", type=Path, default=SAMPLES / "ihc.png", help=hint)
    run_parts(parser, PARTS)
