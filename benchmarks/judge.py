"""Fit the judge, and measure what each part of the blind default is worth, on simulated cases.

  fit     fit the judge afresh, compare it with the present one, and write it into the package
  ablate  print what leaving out each search, rule and second solve costs

Each case is drawn from its seed and a folder of sharp photographs. Its searches run once, and every
estimate is kept in --outcomes with its indicators and its true gain. Both parts share that file,
and simulate only the seeds that it lacks.
"""

import json
import tempfile
from argparse import ArgumentParser, Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from judge_ablation import SEARCHES, ablate
from judge_fit import FOLDS, fit_and_write
from random_cases import random_case, random_scan, random_snapshot
from unsmear.pipeline.inputs.job import Job
from unsmear.pipeline.inputs.setup import set_up
from unsmear.pipeline.training.store import pictures_in
from unsmear.stages.model import label_psfs
from unsmear.stages.model.patch import channels_of, kernels_of
from unsmear.stages.model.psf_estimate import Evidence
from unsmear.stages.operators.kernels import stacked
from unsmear.stages.scores.judge import measured

DRAWS = {1200: partial(random_case, sides=(140, 320)), 1400: random_scan, 1520: random_snapshot}
"""What the seeds below each number draw. Most cases are small, since those are quick."""
_SECOND_SOLVES_EVERY = 3  # only the ablation needs them, and it needs fewer cases than the fit


def outcome(photos: list[Path], seed: int) -> dict:
    """Each estimate's kernel, indicators and gain in dB over the input, for one case."""
    with tempfile.TemporaryDirectory() as folder:
        # Each fold of the cross-validation has photographs of its own.
        draw = next(draw for end, draw in DRAWS.items() if seed % max(DRAWS) < end)
        case = draw(photos[seed % FOLDS :: FOLDS], seed, Path(folder))
        setup = set_up(Job.from_arguments({"frames": case.files}))
        nodes, values = {node.name: node for node in setup.graph.nodes}, {}
        frame, before = np.moveaxis(case.frames[0], -1, 0), case.best_input

        def run(name: str, settings: dict | None = None, **changed: object):
            node = nodes[name]
            ports = {port: values.get(table) for port, table in node.inputs.items()} | changed
            return node.stage.run(ports, node.settings.model_copy(update=settings), setup.inputs)

        def gains(psf, ports: dict | None = None, **settings: object) -> list[float]:
            """The classical final pass's gain at full strength, and at half."""
            frames = run("weighted", psf=psf, **(ports or {}))
            window = frames.window(*(slice(0, length) for length in frames.shape[1:]))
            classical = {"learned": False, "robust": True}
            image = run("image", classical | settings, frames=window, psf=psf)
            full = frames.to_samples(image.values)[0]
            half = np.rint(full / 2 + frame / 2).astype(full.dtype)
            return [case.score(each) - before for each in (full, half)]

        for name in ("frames", "aligned", "patches", "wide", "tone", "toned-patches", *SEARCHES):
            values[name] = values[name] if name in values else run(name)
        psfs = [values[name] for name in SEARCHES]
        kernels = [kernels_of(psf.psfs, 0) for psf in psfs]
        evidence = measured(Evidence(channels_of(values["toned-patches"])[0]), kernels, True)
        own = [evidence.indicators[_place(evidence, kernel)] for kernel in kernels]
        # The start of the refinement must not depend on the judge that is to be replaced.
        start = int(np.argmax([i.faint_edges + i.phase + 10 * i.ripples for i in own]))
        psfs.append(run("fine", start=psfs[start]))
        kernels.append(kernels_of(psfs[-1].psfs, 0))
        evidence = measured(evidence, kernels[-1:])
        own.append(evidence.indicators[_place(evidence, kernels[-1])])
        none, true = (gains(label_psfs(k[None, None, None]))[0] for k in (np.eye(1), case.kernel))
        full, half = zip(*map(gains, psfs), strict=True)
        found = {
            "seed": seed,
            "kind": case.kind,
            "kernels": [kernel[0, 0].astype(float).round(6).tolist() for kernel in kernels],
            "indicators": own,
            "start": start,
            "gains": full,
            "half_gains": half,
            "true_gain": true,
            "denoising": none,
        }
        if seed % _SECOND_SOLVES_EVERY or seed % max(DRAWS) >= min(DRAWS):
            return found
        polished = run("polished", psf=psfs[-1])
        whole = gains(polished)[0]
        without = {"robust": gains(polished, robust=False)[0], "saturation": whole, "tone": whole}
        if values["patches"]["saturated"].any():
            without["saturation"] = gains(polished, saturation_iterations=0)[0]
        if values["tone"].recording.gamma[0] != 1:
            as_stored = {"frames": values["aligned"], "patches": values["patches"]}
            without["tone"] = gains(polished, as_stored)[0]
    return found | {"polished": whole, "without": without}


def _place(evidence: Evidence, kernel: np.ndarray) -> int:
    return [np.array_equal(*stacked([known, kernel])) for known in evidence.kernels].index(True)


def outcomes_of(options: Namespace) -> list[dict]:
    """The outcome of every seed, from the file or else simulated and added to it."""
    options.outcomes.touch()
    stored = map(json.loads, options.outcomes.read_text().splitlines())
    found, seeds = {each["seed"]: each for each in stored}, range(*options.seeds)
    one = partial(outcome, pictures_in(options.photos))
    with ProcessPoolExecutor(options.jobs) as pool, options.outcomes.open("a") as file:
        for new in pool.map(one, [seed for seed in seeds if seed not in found]):
            found[new["seed"]] = new
            print(json.dumps(new), file=file, flush=True)
    return [found[seed] for seed in seeds]


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["fit", "ablate"])
    parser.add_argument("--photos", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--outcomes", type=Path, default=Path("outcomes.jsonl"))
    every = 0, max(DRAWS)
    parser.add_argument("--seeds", type=int, nargs=2, default=every, metavar=("FIRST", "END"))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    (fit_and_write if options.part == "fit" else ablate)(outcomes_of(options))
