"""Replaying the blind default's choices on the outcomes that judge.py simulates."""

import json
from collections.abc import Sequence

import numpy as np
from unsmear.stages.operators.kernels import similarity
from unsmear.stages.scores import judge
from unsmear.stages.scores.indicators import Indicators, consensus
from unsmear.stages.select.estimates import LIKELY, PARAMETRIC_MERIT

SEARCHES = "compact", "wide", "bold", "optics"
EVERY, REFINED = range(len(SEARCHES)), len(SEARCHES)
HARM, HEAD_START, AGREEMENT = 0.5, 0.4, 0.9


def present_weights() -> dict[str, np.ndarray]:
    return {name: np.array(each) for name, each in json.loads(judge.WEIGHTS.read_text()).items()}


def features(outcome: dict, searches: Sequence[int] = EVERY) -> np.ndarray:
    """(estimate, feature) for these searches and then the refinement, as if no other had run."""
    used = [*searches, REFINED]
    kernels = [np.array(outcome["kernels"][n], np.float32)[None, None] for n in used]
    own = [Indicators(*outcome["indicators"][n]) for n in used]
    return np.nan_to_num(np.hstack([own, consensus(kernels, own, len(searches))]))


def vetted_gain(outcome: dict, estimate: int, confidence: float, gently: bool = True) -> float:
    """The gain over the input when an estimate is dropped, applied gently or applied in full."""
    if confidence < LIKELY:
        return outcome["denoising"]
    ends = outcome["half_gains" if gently else "gains"][estimate], outcome["gains"][estimate]
    return float(np.interp(confidence, (LIKELY, judge.SURE), ends))


def replayed(outcome: dict, searches: Sequence[int] = EVERY, vet=True, gently=True) -> float:
    """The gain of the present judge's pick among these searches, before any refinement."""
    merit, confidence, _ = judge.predict(features(outcome, searches)[:-1], present_weights()).T
    best = np.argmax(merit + [PARAMETRIC_MERIT * (SEARCHES[n] == "optics") for n in searches])
    return vetted_gain(outcome, searches[best], confidence[best] if vet else 1, gently)


def _stopping_early(outcome: dict) -> float:
    """The gain if `bold` runs only where the first two searches disagree."""
    agree = similarity(*map(np.array, outcome["kernels"][:2])) > AGREEMENT
    return replayed(outcome, [0, 1, 3] if agree else EVERY)


def _refined(outcome: dict, head_start: float) -> float:
    """The gain when the judge chooses between the refinement and its start."""
    merit, confidence, _ = judge.predict(features(outcome), present_weights()).T
    start = outcome["start"]
    # A parametric start has the same head start. An infinite one always decides.
    tied = SEARCHES[start] == "optics" and np.isfinite(head_start)
    lead = -PARAMETRIC_MERIT if tied else head_start
    best = REFINED if merit[REFINED] + lead >= merit[start] else start
    return vetted_gain(outcome, best, confidence[best])


def ablate(outcomes: list[dict]) -> None:
    """Print each part's mean worth in dB with its standard error, and the cases harmed."""

    def row(name: str, pairs: list[tuple[float, float]]) -> None:
        kept, dropped = np.transpose(pairs)
        worth, error = np.mean(kept - dropped), np.std(kept - dropped) / len(kept) ** 0.5
        harmed = " | ".join(str(np.sum(each < -HARM)) for each in (kept, dropped))
        print(f"| {name} | {len(kept)} | {worth:+.2f} ± {error:.2f} | {harmed} |")

    print("| Part | Cases | Worth in dB | Harmed with it | Without |\n|---|---|---|---|---|")
    cases = [(replayed(each), each) for each in outcomes]
    for n, name in enumerate(SEARCHES):
        others = [k for k in EVERY if k != n]
        row(f"The search `{name}`", [(gain, replayed(each, others)) for gain, each in cases])
    row("`bold` where two searches agree", [(gain, _stopping_early(each)) for gain, each in cases])
    row("Dropping doubtful estimates", [(gain, replayed(each, vet=False)) for gain, each in cases])
    row("Gentle strength", [(gain, replayed(each, gently=False)) for gain, each in cases])
    rivals = {"The refinement": -np.inf, "Its head start": 0, "Judging it": np.inf}
    for name, other in rivals.items():
        row(name, [(_refined(each, HEAD_START), _refined(each, other)) for each in outcomes])
    # What follows acts only on estimates that the judge keeps.
    weights = present_weights()
    solved = [each for each in outcomes if "polished" in each]
    kept = [o for o in solved if judge.predict(features(o)[REFINED], weights)[1] >= LIKELY]
    row("The polish", [(each["polished"], each["gains"][REFINED]) for each in kept])
    solves = {"robust": "The robust solve", "saturation": "Saturation", "tone": "Linear light"}
    for key, name in solves.items():
        row(name, [(each["polished"], each["without"][key]) for each in kept])
