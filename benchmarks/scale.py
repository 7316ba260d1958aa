"""Time and peak memory as a scan grows, from tiled TIFF to Zarr, beside `unsmear plan`.

  known  one frame and its PSF
  blind  two frames
  film   100 and 1000 time points of 256 × 256 px with --each t and a PSF

The far corner of each result is scored. `--side 32768` is a gigapixel, and needs up to 7 GB in
the temporary folder, which TMPDIR chooses.
"""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import xarray
from commands import parser_for, restore, run, run_parts, show
from scans import add_picture_option, periodic_block, square, write_scan
from scoring import psnr

SIDES = (4096, 12953)
CORNER = 1024


def corner_score(store: Path, block: np.ndarray, side: int) -> float:
    start = max(side - CORNER, 0)
    counts = xarray.open_zarr(store, consolidated=False)["image"][0, start:, start:].values
    return psnr(counts / 65535, square(block, start, start, side - start))


def grow(kind: str, options: Namespace, folder: Path) -> None:
    block = periodic_block(options.picture)
    sides, runs = options.side or SIDES, []
    for side in sides:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            scan = write_scan(Path(scratch), block, side, options.seed, 1 if kind == "known" else 2)
            out = Path(scratch, "sharp.zarr")
            words = [*scan.jobs[kind], "--workers", options.workers, "-o", out]
            planned = run("unsmear", "plan", *words, "--json").record["memory"]["peak"] / 1e6
            runs.append(done := restore(*words))
            score = corner_score(out, block, side)
        show(
            f"{side} px, {side**2 / 1e6:.0f} MP",
            f"{done.seconds:.1f} s, {score:.2f} dB, peak {done.resident_mb:.0f} MB "
            f"({done.private_mb:.0f} without mapped files), "
            f"{done.resident_mb / planned:.2f} of the planned {planned:.0f} MB",
        )
    for side, done in zip(sides[1:], runs[1:], strict=True):
        show(
            f"{(side / sides[0]) ** 2:.1f} times the pixels",
            f"{done.seconds / runs[0].seconds:.1f} times the time, "
            f"{done.resident_mb / runs[0].resident_mb:.2f} times the memory",
        )


def film(options: Namespace, folder: Path) -> None:
    scan = write_scan(folder, periodic_block(options.picture), 256, options.seed, 1)
    frame, runs = tifffile.imread(scan.frames[0]), []
    for count in (100, 1000):
        frames = (frame for _ in range(count))
        layout = {"shape": (count, *frame.shape), "dtype": frame.dtype, "metadata": {"axes": "TYX"}}
        tifffile.imwrite(path := folder / f"{count}.ome.tif", frames, **layout)
        words = "--psf", scan.psf, "--each", "t", "--workers", options.workers
        runs.append(done := restore(path, *words, "-o", folder / "film.zarr"))
        show(f"{count} time points", f"{done.seconds:.1f} s, peak {done.resident_mb:.0f} MB")
    short, long = runs
    show(
        "ten times as many",
        f"{long.seconds / short.seconds:.1f} times the time, "
        f"{long.resident_mb / short.resident_mb:.2f} times the memory",
    )


PARTS = {kind: partial(grow, kind) for kind in ("known", "blind")} | {"film": film}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--side", type=int, action="append", help=f"repeatable; default: {SIDES}")
    parser.add_argument("--workers", type=int, default=2, help="default: 2")
    add_picture_option(parser)
    run_parts(parser, PARTS)
