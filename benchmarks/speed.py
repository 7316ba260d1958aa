"""Time unsmear. Each figure is the median of several rounds, in which the rivals take turns.

  peer        whole commands, with a known PSF and on a blind pair, beside scikit-image's
              Richardson–Lucy, which is given the true PSF
  stack       the same for a widefield stack with a known PSF
  photograph  one shaken JPEG, beside the version that --against names
  first       a first run after installing, against a second
  fft         the final pass against the time that it spends in FFTs, on one thread
  workers     one worker against two at 100 MP, beside what this machine gives bare FFTs
  start       a whole command on 256 × 256 px with a known PSF, against importing the libraries
  region      --region of 1000 × 1000 px, on --side and on a picture eight times as wide

No estimate is cached. Run `unsmear demo` once first, so that only `first` includes compiling.
"""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np
import tifffile
from commands import PEER, Run, parser_for, restore, run, run_parts, show
from pictures import middle, read_tiff
from scans import add_picture_option, periodic_block, square, write_scan
from scipy import fft, signal
from scoring import psnr
from unsmear.pipeline.demo import cells
from unsmear.pipeline.demo.examples import write_example
from unsmear.stages.operators import vector_fft
from unsmear.stages.operators.diffraction import Microscope

SCORED_SIDE, LARGE_SIDE = 1536, 10_000
TRANSFORMS = "_rows", "_columns", "_rows_back"


@dataclass
class Stopwatch:
    seconds: float = 0.0

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments, **keywords)
            self.seconds += time.perf_counter() - start
            return result

        return timed


def against_peer(options: Namespace, folder: Path) -> None:
    block = periodic_block(options.picture)
    scan = write_scan(folder, block, options.side, options.seed)
    outs = {name: folder / f"{name}.tif" for name in ("scikit-image", *scan.jobs)}
    seconds: dict[str, list[float]] = {name: [] for name in outs}
    for _ in range(options.rounds):
        peer = run(sys.executable, PEER, scan.frames[0], scan.psf, outs["scikit-image"])
        seconds["scikit-image"].append(peer.seconds)
        for name, job in scan.jobs.items():
            seconds[name].append(restore(*job, "-o", outs[name]).seconds)
    truth = middle(square(block, 0, 0, options.side), SCORED_SIDE)
    scores = {name: psnr(middle(read_tiff(out), SCORED_SIDE), truth) for name, out in outs.items()}
    for name in outs:
        figures = f"{median(seconds[name]):6.2f} s {scores[name]:6.2f} dB"
        if name in scan.jobs:
            speed = _ratio(seconds["scikit-image"], seconds[name])
            gain = scores[name] - scores["scikit-image"]
            figures += f"  {speed:.1f} times as fast, {gain:+.2f} dB"
        show(name, figures)


def stack(options: Namespace, folder: Path) -> None:
    rng = np.random.default_rng(options.seed)
    psf = Microscope(1.3, 1.515, 0.52).psf((0.25, 0.1, 0.1), 31).astype(np.float32)
    truth = np.tile(cells.draw_cells(rng)[0], (2, 3, 2))
    photons = rng.poisson(signal.fftconvolve(truth, psf, "same").clip(0)).astype(np.uint16)
    frame, kernel, out = folder / "stack.tif", folder / "psf.tif", folder / "a.tif"
    for path, values in ((frame, photons), (kernel, psf)):
        tifffile.imwrite(path, values, imagej=True, metadata={"axes": "ZYX"})
    peer, own = [], []
    for _ in range(options.rounds):
        peer.append(run(sys.executable, PEER, "--stack", frame, kernel, out).seconds)
        own.append(restore(frame, "--psf", kernel, "-o", out).seconds)
    show("scikit-image", f"{median(peer):6.2f} s")
    show("known", f"{median(own):6.2f} s  {_ratio(peer, own):.1f} times as fast")


def photograph(options: Namespace, folder: Path) -> None:
    words = "restore", write_example("photograph", folder)[-1], "-o", folder / "a.png"
    commands = ["unsmear", *filter(None, [options.against])]
    rounds = [
        [run(command, *words, "--overwrite").seconds for command in commands]
        for _ in range(options.rounds)
    ]
    own, *others = np.transpose(rounds).tolist()
    show("this version", f"{median(own):6.2f} s")
    for other in others:
        show("the other", f"{median(other):6.2f} s  this is {_ratio(other, own):.2f} times as fast")


def first_run(options: Namespace, folder: Path) -> None:
    words, first, second = (write_example("photograph", folder)[-1], "-o", folder / "a.png"), [], []
    for turn in range(options.rounds):
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / f"compiled-{turn}")):
            first.append(restore(*words).seconds)
            second.append(restore(*words).seconds)
    show("a second run", f"{median(second):6.2f} s")
    show("a first run", f"{median(first):6.2f} s  {_ratio(first, second):.2f} times as long")


def against_ffts(options: Namespace, folder: Path) -> None:
    from unsmear import pipeline
    from unsmear.graphs.final_pass import FinalPass

    scan = write_scan(folder, periodic_block(options.picture), options.side, options.seed, 1)
    restore_tile = FinalPass.restore

    def one_pass() -> tuple[float, float, Any]:
        tiles, transforms = Stopwatch(), Stopwatch()

        def watched_tile(*arguments: Any) -> Any:
            # Only inside a tile's task, so that the estimation's FFTs do not count.
            with ExitStack() as patches:
                for name in TRANSFORMS:
                    timed = transforms.around(getattr(vector_fft, name))
                    patches.enter_context(patch.object(vector_fft, name, timed))
                return tiles.around(restore_tile)(*arguments)

        with patch.object(FinalPass, "restore", watched_tile):
            result = pipeline.restore(scan.frames, psf=scan.psf, workers=1)
        return tiles.seconds, transforms.seconds, result.attrs["record"]["tiling"]

    one_pass()  # loads the compiled loops
    whole, ffts, tilings = zip(*(one_pass() for _ in range(options.rounds)), strict=True)
    show("tiles", "{tiles} of {tile[0]} × {tile[1]} px, halo {halo} px".format(**tilings[0]))
    show("its FFTs", f"{median(ffts):6.2f} s")
    show("final pass", f"{median(whole):6.2f} s  {_ratio(whole, ffts):.2f} times its FFTs")


def two_workers(options: Namespace, folder: Path) -> None:
    scan = write_scan(folder, periodic_block(options.picture), LARGE_SIDE, options.seed, 1)
    runs: dict[int, list[Run]] = {1: [], 2: []}
    bare: dict[int, list[float]] = {1: [], 2: []}
    for _ in range(options.rounds):
        for workers, done in runs.items():
            done.append(restore(*scan.jobs["known"], "--workers", workers, "-o", folder / "a.tif"))
            bare[workers].append(_bare_ffts(workers))
    measures: dict[str, Callable[[Run, int], float]] = {
        "whole command": lambda done, _: done.seconds,
        "run without its estimation": lambda done, _: _without_estimation(done),
        "tile tasks, for each worker": lambda done, workers: done.tile_seconds / workers,
    }
    times = {
        label: [[measure(done, workers) for done in runs[workers]] for workers in runs]
        for label, measure in measures.items()
    }
    for label, (one, two) in (times | {"bare FFTs": list(bare.values())}).items():
        speed = _ratio(one, two)
        show(label, f"{median(one):6.2f} s -> {median(two):6.2f} s  {speed:.2f} times as fast")


def against_imports(options: Namespace, folder: Path) -> None:
    scan = write_scan(folder, periodic_block(options.picture), 256, options.seed, 1)
    imports, whole = [], []
    for _ in range(options.rounds):
        imports.append(
            run(sys.executable, "-c", "import numpy, scipy.fft, xarray, dask, zarr").seconds
        )
        whole.append(restore(*scan.jobs["known"], "-o", folder / "a.tif").seconds)
    show("the imports", f"{median(imports):6.2f} s")
    show("the command", f"{median(whole):6.2f} s  {_ratio(whole, imports):.2f} times as long")


def region(options: Namespace, folder: Path) -> None:
    block, seconds = periodic_block(options.picture), []
    for side in (options.side, 8 * options.side):
        (place := folder / str(side)).mkdir()
        words = (
            *write_scan(place, block, side, options.seed, 1).jobs["known"],
            "-o",
            place / "a.tif",
        )
        words += "--region", "1500:2500,1500:2500"
        seconds.append([restore(*words).seconds for _ in range(options.rounds)])
        show(f"{side**2 / 1e6:.0f} MP", f"{median(seconds[-1]):6.2f} s")
    show("the larger", f"{_ratio(*seconds[::-1]):.2f} times as long")


def _bare_ffts(threads: int) -> float:
    """Seconds for transforms of a tile's size that share nothing but the machine."""
    tile = np.ones((1080, 1080), np.float32)
    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: fft.irfft2(fft.rfft2(tile)).size, range(200)))
    return time.perf_counter() - start


def _without_estimation(done: Run) -> float:
    """Opening the input, the tiles, and writing the result. A known PSF's stages run in turn."""
    return done.record["seconds"] - sum(stage["seconds"] for stage in done.record["stages"][:-1])


def _ratio(slow: list[float], fast: list[float]) -> float:
    return median(a / b for a, b in zip(slow, fast, strict=True))


PARTS = {
    "peer": against_peer,
    "stack": stack,
    "photograph": photograph,
    "first": first_run,
    "fft": against_ffts,
    "workers": two_workers,
    "start": against_imports,
    "region": region,
}

if __name__ == "__main__":
    parser = parser_for(__doc__, PARTS)
    parser.add_argument("--side", type=int, default=4096, help="default: 4096 px, or 17 MP")
    parser.add_argument("--rounds", type=int, default=3, help="default: 3")
    parser.add_argument("--against", metavar="COMMAND", help="the `unsmear` of another version")
    add_picture_option(parser)
    os.environ["UNSMEAR_CACHE_SIZE"] = "0"
    run_parts(parser, PARTS)
