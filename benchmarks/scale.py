"""Time and peak memory as a scan grows, from tiled TIFF to Zarr, beside `unsmear plan`.

  known  one frame and its PSF
  blind  two frames
  film   100 and 1000 time points of 256 × 256 px with --each t and a PSF
  stack  a widefield stack of 64 × 4096 × 4096 voxels and its PSF, with --memory 1.5GB

The far corner of each result is scored. `--side 32768` is a gigapixel, and needs up to 7 GB in
the temporary folder, which TMPDIR chooses. The stack needs 4 GB there, and an hour of one core
unless `--iterations` is small; its memory does not depend on them.
"""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import xarray
from commands import Run, parser_for, restore, run, run_parts, show
from scans import add_picture_option, periodic_block, square, write_scan
from scipy import fft, ndimage
from scoring import psnr
from unsmear.stages.operators.diffraction import Microscope

SIDES = (4096, 12953)
CORNER = 1024
PLANES, PERIOD = 64, 256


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
        show(f"{count} time points", _cost(done))
    short, long = runs
    show(
        "ten times as many",
        f"{long.seconds / short.seconds:.1f} times the time, "
        f"{long.cpu_seconds / short.cpu_seconds:.1f} times the CPU time, "
        f"{long.resident_mb / short.resident_mb:.2f} times the memory",
    )


def periodic_specimen(psf: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Spots that repeat along every axis: their photons as recorded, and their sharp light."""
    rng, shape = np.random.default_rng(seed), (PLANES, PERIOD, PERIOD)
    light = ndimage.gaussian_filter(5e4 * (rng.random(shape) < 5e-4), 1, mode="wrap") + 20
    transfer = fft.rfftn(psf / psf.sum(), shape)
    blurred = fft.irfftn(fft.rfftn(light) * transfer, shape)
    blurred = np.roll(blurred, [-(side // 2) for side in psf.shape], (0, 1, 2))
    return rng.poisson(blurred).astype(np.uint16), light


def stack(options: Namespace, folder: Path) -> None:
    widefield = Microscope(1.1, 1.33, 0.52).sampled((0.25, 0.11, 0.11), (15, 32, 32))
    psf = tifffile.imread(options.psf) if options.psf else widefield
    tifffile.imwrite(folder / "psf.tif", psf.astype(np.float32), photometric="minisblack")
    counts, light = periodic_specimen(psf, options.seed)
    for side in options.side or SIDES[:1]:
        planes = (square(plane, 0, 0, side) for plane in counts)
        layout = {"shape": (PLANES, side, side), "dtype": np.uint16, "metadata": {"axes": "ZYX"}}
        tifffile.imwrite(path := folder / "stack.ome.tif", planes, bigtiff=True, **layout)
        words = ["--psf", folder / "psf.tif", "--workers", options.workers, "--memory", "1.5GB"]
        if options.iterations:
            words += ["--set", f"image.counts.iterations={options.iterations}"]
        done = restore(path, *words, "-o", folder / "sharp.zarr")
        start = max(side - PERIOD, 0)
        before, truth = (
            np.array([square(plane, start, start, side - start) for plane in voxels])
            for voxels in (counts, light)
        )
        after = xarray.open_zarr(folder / "sharp.zarr", consolidated=False)["image"]
        errors = [np.mean((a - truth) ** 2) for a in (before, after[0, :, start:, start:].values)]
        show(
            f"{side} px, {PLANES * side**2 / 1e9:.2f} gigavoxels",
            f"{_cost(done)}, {done.record['tiling']['tiles']} tiles, "
            f"{10 * np.log10(errors[0] / errors[1]):+.1f} dB",
        )


def _cost(done: Run) -> str:
    return f"{done.seconds:.1f} s ({done.cpu_seconds:.1f} of CPU), peak {done.resident_mb:.0f} MB"


PARTS = {kind: partial(grow, kind) for kind in ("known", "blind")} | {"film": film, "stack": stack}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--side", type=int, action="append", help=f"repeatable; default: {SIDES}")
    parser.add_argument("--workers", type=int, default=2, help="default: 2")
    parser.add_argument("--psf", type=Path, help="of the stack; default: NA 1.1 in water, 520 nm")
    parser.add_argument("--iterations", type=int, help="for the stack; default: the product's")
    add_picture_option(parser)
    run_parts(parser, PARTS)
