"""How often the default does harm without a warning, and how often it warns for nothing.

Cases of every kind are drawn from the seeds, a fifth of them pairs. Give pictures that nothing
was fitted on; by default they are scikit-image's samples.
"""

import logging
import sys
import tempfile
from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from pictures import SAMPLES
from random_cases import random_case
from unsmear.pipeline import restore

PICTURES = (
    "astronaut.png camera.png chelsea.png coffee.png coins.png grass.png gravel.png brick.png "
    "ihc.png moon.png motorcycle_left.png rocket.jpg hubble_deep_field.jpg"
)
SIDES = 180, 400
HARM, GAIN = 0.5, 1
MOST_SILENT, MOST_NEEDLESS = 0.01, 0.1


def outcome(photos: list[Path], seed: int) -> tuple[str, float, bool]:
    """The case's kind, its gain in dB over the best frame, and whether there was a warning."""
    logging.disable()
    with tempfile.TemporaryDirectory() as folder:
        case = random_case(photos, seed, Path(folder), SIDES, count=2 if seed % 5 == 0 else 1)
        result = restore(case.files, workers=1)
    gain = case.score(result["image"].values) - case.best_input
    return f"{len(case.files)} × {case.kind}", gain, bool(result.attrs["record"]["warnings"])


def main() -> bool:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(10_000, 10_300), metavar=("FIRST", "END")
    )
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    samples = [SAMPLES / name for name in PICTURES.split()]
    photos = sorted(options.photos.iterdir()) if options.photos else samples
    seeds, rows = range(*options.seeds), []
    with ProcessPoolExecutor(options.jobs) as pool:
        outcomes = pool.map(partial(outcome, photos), seeds)
        for seed, (kind, gain, warning) in zip(seeds, outcomes, strict=True):
            print(f"{seed} {kind:34} {gain:+6.2f} dB {'warned' * warning}", flush=True)
            rows.append((gain, warning))
    gains, warned = np.transpose(rows)
    silent, needless = np.mean((gains < -HARM) & (warned == 0)), warned[gains > GAIN].mean()
    print(f"mean gain {gains.mean():.2f} dB; {np.mean(gains < -HARM):.1%} lose over {HARM} dB")
    print(f"without a warning: {silent:.1%}, where {MOST_SILENT:.0%} are allowed")
    print(f"warned, of those that gain over {GAIN} dB: {needless:.1%}, of {MOST_NEEDLESS:.0%}")
    return bool(silent <= MOST_SILENT and needless <= MOST_NEEDLESS)


if __name__ == "__main__":
    sys.exit(not main())
