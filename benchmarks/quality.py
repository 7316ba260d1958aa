"""Score `unsmear restore`, with no option set, by PSNR at the best quarter-pixel shift.

Real blur, from public sets in a folder that you name:
  levin-1 levin-2 levin-4            --levin    im05_flit01.mat to im08_flit08.mat
  koehler-1 koehler-2 koehler-large  --koehler  Blurry1_1.png, ... and GroundTruth1.jpg, ...
  burst burst-1                      --tripod   REG_001.jpg to REG_014.jpg and sharp_000.jpg

Simulated blur, on scikit-image's samples or on --picture:
  scenes         pairs shaken at 40 and 25 dB, and four frames through turbulence
  night          clipped lamps and photon noise
  rolled         a camera that turns, so that the blur changes across the picture
  wrong-psf      the given PSF is inexact
  known-psf      the given PSF is right, and the picture's edge is scored too
  already-sharp  only noise
  bursts         2, 5, 10 and 20 frames; then 5 with a duplicate, and with an outlier too
  jpeg           a shaken pair and one frame, through the sRGB curve and JPEG at quality 90
  sharp-jpeg     the same without the shake

Where a case has one PSF, scikit-image's Richardson–Lucy gets it with the first frame.
A case is harmed if it ends 0.5 dB below its best frame, and fell if added frames cost it 0.1 dB.
The exit status is 1 if any case failed, was harmed or fell.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from commands import CommandError, chosen, parser_for, restore, show
from peer import richardson_lucy
from pictures import SAMPLES, as_counts, read_photo, read_tiff
from PIL import Image
from scoring import psnr
from suites import REAL, SIMULATED, Case

HARM = 0.5
FALL = 0.1


@dataclass
class Score:
    best_input: float
    peer: float = math.nan
    result: float = math.nan
    seconds: float = math.nan
    fault: str = ""


def cases_of(suite: str, options: argparse.Namespace) -> Iterator[Case]:
    if suite in REAL:
        option, read = REAL[suite]
        yield from read(getattr(options, option))
        return
    samples, simulate = SIMULATED[suite]
    rng = np.random.default_rng([options.seed, *suite.encode()])
    for path in options.picture or [SAMPLES / name for name in samples]:
        for case in simulate(path, rng):
            builds_on = case.builds_on and f"{path.stem}-{case.builds_on}"
            yield replace(case, name=f"{path.stem}-{case.name}", builds_on=builds_on)


def flags_for(case: Case, folder: Path, options: argparse.Namespace) -> list[object]:
    flags: list[object] = []
    if case.psf_given and case.psf is not None:
        tifffile.imwrite(folder / "psf.tif", case.psf.astype(np.float32))
        flags += ["--psf", folder / "psf.tif"]
    if options.graph:
        flags += ["--graph", options.graph]
    if options.psf_size:
        flags += ["--psf-size", case.psf_size if options.psf_size == "case" else options.psf_size]
    return flags


def score_case(case: Case, folder: Path, options: argparse.Namespace) -> Score:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"frame-{number:02}{case.suffix}" for number in range(len(case.frames))]
    for path, frame in zip(paths, case.frames, strict=True):
        Image.fromarray(as_counts(frame)).save(path, quality=90)
    saved = [read_photo(path, colour=case.truth.ndim == 3) for path in paths]
    measure = partial(psnr, truth=case.truth, border=case.border, fit_tone=case.fit_tone)
    score = Score(max(map(measure, saved)))
    if case.psf is not None:
        score.peer = measure(richardson_lucy(saved[0], case.psf))
    out = folder / "restored.tif"
    try:
        score.seconds = restore(*paths, *flags_for(case, folder, options), "-o", out).seconds
    except CommandError as error:
        return replace(score, fault=f"failed: {error}")
    score.result = measure(read_tiff(out))
    return replace(score, fault="harmed") if score.result < score.best_input - HARM else score


def score_suite(suite: str, folder: Path, options: argparse.Namespace) -> list[Score]:
    scores: dict[str, Score] = {}
    for case in cases_of(suite, options):
        if options.only not in case.name:
            continue
        score = scores[case.name] = score_case(case, folder / case.name, options)
        if case.builds_on in scores and score.result < scores[case.builds_on].result - FALL:
            score.fault = score.fault or f"fell below {case.builds_on}"
        figures = f"{score.best_input:5.2f} -> {score.result:5.2f} dB {score.seconds:6.1f} s"
        show(case.name, f"{figures}  {score.fault}".rstrip())
    return list(scores.values())


def summary(scores: list[Score]) -> str:
    if not scores:
        return "no case"
    result, best_input, peer = np.mean([(s.result, s.best_input, s.peer) for s in scores], axis=0)
    beside = "" if math.isnan(peer) else f", scikit-image {peer:.2f} ({result - peer:+.2f})"
    return (
        f"{result:.2f} dB, best input {best_input:.2f} ({result - best_input:+.2f}){beside}; "
        f"{sum(bool(s.fault) for s in scores)} of {len(scores)} harmed, fell or failed; "
        f"median {np.median([s.seconds for s in scores]):.1f} s"
    )


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help="default: all that have data")
    for option in ("--levin", "--koehler", "--tripod"):
        parser.add_argument(option, type=Path, metavar="FOLDER")
    parser.add_argument("--picture", type=Path, action="append", help="a sharp one; repeatable")
    parser.add_argument("--graph", help="passed to unsmear")
    parser.add_argument("--psf-size", metavar="N|case", help='"case" passes each case its own')
    parser.add_argument("--only", default="", metavar="TEXT", help="cases with this in their name")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for inputs and results")
    options = parser.parse_args()
    lacking = {suite: option for suite, (option, _) in REAL.items() if not getattr(options, option)}
    for suite in lacking.keys() & options.suites:
        parser.error(f"{suite} needs --{lacking[suite]} FOLDER")
    available = [suite for suite in (*REAL, *SIMULATED) if suite not in lacking]
    faulty = False
    for suite in chosen(parser, options.suites, available):
        with tempfile.TemporaryDirectory() as scratch:
            scores = score_suite(suite, (options.keep or Path(scratch)) / suite, options)
        print(f"{suite}: {summary(scores)}", flush=True)
        faulty |= any(score.fault for score in scores)
    return int(faulty)


if __name__ == "__main__":
    sys.exit(main())
