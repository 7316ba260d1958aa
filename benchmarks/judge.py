"""Fit the judge of single frames, on cases simulated from a folder of sharp photographs.

  simulate  restore each case with every candidate PSF, and append the outcomes to --outcomes
  fit       fit the judge to them, print how it does on photographs left out, and write its weights

Every fifth photograph, and the cases made from it, are kept out of a first fit, to check it; the
weights come from all. A fit starts from the present weights and stays near them. Give it cases of
every kind, or it forgets the others. Its check is fair only on cases that they have not seen.
"""

import json
import tempfile
from argparse import ArgumentParser, Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from judge_fit import LEFT_OUT, fit_and_write
from random_cases import random_case
from unsmear.graphs.graph import Node
from unsmear.pipeline.inputs.job import Job
from unsmear.pipeline.inputs.setup import set_up
from unsmear.pipeline.simulation.scenes import SHARES
from unsmear.stages.model import label_psfs
from unsmear.stages.model.patch import channels_of, kernels_of
from unsmear.stages.model.psf_estimate import Evidence
from unsmear.stages.scores.judge import features, measured

SEARCHES = "compact", "wide", "bold", "optics"


def outcome(photos: list[Path], sides: tuple[int, int], scenes: list[str], seed: int) -> dict:
    """What the judge sees of each candidate, and what each gains over denoising alone."""
    left_out = seed % LEFT_OUT == 0
    own = [photo for n, photo in enumerate(photos) if (n % LEFT_OUT == 0) == left_out]
    with tempfile.TemporaryDirectory() as folder:
        case = random_case(own, seed, Path(folder), sides, scenes=scenes)
        setup = set_up(Job.from_arguments(_arguments(case.files)))
        nodes, values = {node.name: node for node in setup.graph.nodes}, {}

        def run(node: Node, **changed: object):
            ports = {port: values.get(name) for port, name in node.inputs.items()} | changed
            return node.stage.run(ports, node.settings, setup.inputs)

        def score(psf) -> float:
            frames = run(nodes["weighted"], psf=psf)
            window = frames.window(*(slice(0, length) for length in frames.shape[1:]))
            image = run(nodes["image"], frames=window, psf=psf)
            return case.score(frames.to_samples(image.values)[0])

        for name in ("frames", "aligned", "patches", "wide", "tone", "toned-patches", *SEARCHES):
            values[name] = values[name] if name in values else run(nodes[name])
        psfs = [values[name] for name in SEARCHES]
        scores = list(map(score, psfs))
        # Mostly the best is refined, as under a good judge; the fit must not depend on today's.
        start = psfs[seed // 3 % len(psfs) if seed % 3 == 0 else np.argmax(scores)]
        psfs.append(run(nodes["fine"], start=start))
        scores.append(score(psfs[-1]))
        none, true = (score(label_psfs(k[None, None, None])) for k in (np.eye(1), case.kernel))
    patches = values["toned-patches"]
    *searched, refined = kernels = [kernels_of(psf.psfs, 0) for psf in psfs]
    evidence = Evidence(channels_of(patches)[0])
    evidence = measured(measured(evidence, searched, independent=True), [refined])
    return {
        "seed": seed,
        "kind": case.kind,
        "indicators": features(evidence, kernels).tolist(),
        "gains": [each - none for each in scores],
        "true_gain": true - none,
        "denoising": none - case.best_input,
    }


def _arguments(files: list[Path]) -> dict:
    unset = ["out", "psf", "psf_size", "mask", "axes", "graph", "overrides", "tile"]
    return dict.fromkeys(unset) | {"frames": files, "overwrite": False}


def simulate(options: Namespace) -> None:
    one = partial(outcome, sorted(options.photos.iterdir()), options.sides, options.scenes)
    with ProcessPoolExecutor(options.jobs) as pool, options.outcomes.open("a") as file:
        for found in pool.map(one, range(*options.seeds)):
            print(json.dumps(found), file=file, flush=True)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["simulate", "fit"])
    parser.add_argument("--photos", type=Path, metavar="FOLDER")
    parser.add_argument("--outcomes", type=Path, default=Path("outcomes.jsonl"))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 2000), metavar=("FIRST", "END"))
    parser.add_argument("--sides", type=int, nargs=2, default=(140, 320), metavar=("LEAST", "MOST"))
    parser.add_argument("--scenes", nargs="+", choices=SHARES, default=list(SHARES))
    parser.add_argument("--afresh", action="store_true", help="forget the present weights")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if options.part == "simulate":
        simulate(options)
    else:
        lines = options.outcomes.read_text().splitlines()
        fit_and_write(list(map(json.loads, lines)), options.afresh)
