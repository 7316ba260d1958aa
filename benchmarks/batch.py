"""Many small jobs with a known PSF: one `unsmear batch` against one command for each job.

The single commands, unsmear's and scikit-image's, run one after another on a sample of the jobs.
Busy cores are processor time over wall time, which Windows does not report for child processes.
"""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from statistics import mean

import blurs
import numpy as np
import tifffile
from commands import PEER, parser_for, restore, run, show
from pictures import as_counts
from scans import NOISE, PSF_SIDE, add_picture_option, periodic_block, square
from unsmear.pipeline.simulation.blurs import blur


def write_jobs(folder: Path, psf: Path, options: Namespace) -> list[Path]:
    rng = np.random.default_rng(options.seed)
    block = periodic_block(options.picture)
    kernel = blurs.shake(15, rng, PSF_SIDE)
    tifffile.imwrite(psf, kernel.astype(np.float32))
    folder.mkdir()
    paths = [folder / f"{number:04}.tif" for number in range(options.jobs)]
    for path in paths:
        scene = square(block, *rng.integers(block.shape), options.side + PSF_SIDE - 1)
        tifffile.imwrite(path, as_counts(blurs.noisy(blur(scene, kernel), NOISE, rng)))
    return paths


def compare(options: Namespace, folder: Path) -> None:
    psf, out = folder / "psf.tif", folder / "single.tif"
    sample = write_jobs(folder / "jobs", psf, options)[: options.sample]
    flags = "--psf", psf, "--workers", options.workers
    singles = {
        "unsmear restore": [restore(path, *flags, "-o", out) for path in sample],
        "scikit-image": [run(sys.executable, PEER, path, psf, out) for path in sample],
    }
    batch = run("unsmear", "batch", folder / "jobs", *flags, "-o", folder / "done", "--json")
    done = batch.record["counts"]["done"]
    each, busy = batch.seconds / done, batch.cpu_seconds / batch.seconds
    print(f"{done} jobs of {options.side} × {options.side} px in {batch.seconds:.1f} s")
    show("unsmear batch", f"{each:.3f} s a job, {busy:.2f} of {options.workers} cores busy")
    for name, runs in singles.items():
        seconds = mean(single.seconds for single in runs)
        show(name, f"{seconds:.3f} s a job; the batch is {seconds / each:.1f} times as fast")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--jobs", type=int, default=200, help="default: 200")
    parser.add_argument("--sample", type=int, default=5, help="jobs run singly; default: 5")
    parser.add_argument("--side", type=int, default=256, help="default: 256 px")
    parser.add_argument("--workers", type=int, default=2, help="default: 2")
    add_picture_option(parser)
    with tempfile.TemporaryDirectory() as scratch:
        compare(parser.parse_args(), Path(scratch))
