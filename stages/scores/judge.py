"""The judge: a classifier that predicts, from one frame, whether removing a kernel does good.

It is a network with one hidden layer, fed with `Indicators` and `Consensus`. The merit also has a
linear term, which holds up on frames unlike those of the fit. `benchmarks/judge.py` fits both.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

from ..model import Array
from ..model.patch import Patch
from ..model.psf_estimate import Evidence, PsfEstimate
from ..operators.kernels import stacked
from .indicators import Indicators, consensus, indicators

WEIGHTS = Path(__file__).with_suffix(".json")
SURE = 0.85
"""The confidence from which on an estimate is applied in full."""
_FRAGMENT_PENALTY = 2


class Verdict(NamedTuple):
    merit: float
    """Of two kernels for one frame, the one with more merit is expected to restore it better."""
    confidence: float
    """The probability that the kernel gains at least 0.3 dB on denoising alone."""
    missed: float
    """The probability that the frame is blurred, and the kernel gives under half of the gain."""


def judge(frame: Patch, kernels: list[Array], earlier: Iterable[PsfEstimate] = ()) -> list[Verdict]:
    """The verdict on each kernel (1, 1, dy, dx), reusing the evidence of `earlier` estimates."""
    return verdicts(measured(evidence_on(frame, earlier), kernels), kernels)


def evidence_on(frame: Patch, estimates: Iterable[PsfEstimate]) -> Evidence:
    """The evidence that one of the estimates holds on this very frame; it may be empty."""
    held = (evidence for estimate in estimates for evidence in estimate.evidence)
    same = (evidence for evidence in held if np.array_equal(evidence.frame.value, frame.value))
    return next(same, Evidence(frame))


def measured(evidence: Evidence, kernels: list[Array], independent: bool = False) -> Evidence:
    """The evidence with any new `kernels` added. Only the first batch can be `independent`."""
    new = [kernel for kernel in kernels if _index(evidence, kernel) is None]
    if not new:
        return evidence
    found = indicators(evidence.frame, new, like=evidence.kernels)
    return replace(
        evidence,
        kernels=(*evidence.kernels, *new),
        indicators=(*evidence.indicators, *found),
        independent=evidence.independent if evidence.kernels else independent * len(new),
    )


def features(evidence: Evidence, kernels: list[Array]) -> Array:
    """(kernel, feature): the `Indicators`, then the `Consensus`, of kernels that were measured."""
    own = list(map(Indicators._make, evidence.indicators))
    table = np.hstack([own, consensus(evidence.kernels, own, evidence.independent)])
    return np.nan_to_num([table[_index(evidence, kernel)] for kernel in kernels])


def verdicts(evidence: Evidence, kernels: list[Array]) -> list[Verdict]:
    return [Verdict(*predict(row, _weights()).tolist()) for row in features(evidence, kernels)]


def predict(features: Array, weights: dict[str, Array]) -> Array:
    """(..., 3): the members of a `Verdict`, for features (..., feature)."""
    scores = forward_pass(standardised(features, weights), weights)
    merit = scores[..., :1] + features @ weights["merit"][:, None]
    # A fragment of a motion path can look cleaner than the whole path; `missed` detects that.
    merit += _FRAGMENT_PENALTY * special.log_expit(-scores[..., 2:])
    return np.concatenate([merit, special.expit(scores[..., 1:])], axis=-1)


def standardised(features: Array, weights: dict[str, Array]) -> Array:
    """Features centred and scaled, with their long tails compressed."""
    return np.asarray(np.arcsinh((features - weights["centre"]) / weights["spread"]))


def forward_pass(scaled: Array, weights: dict[str, Array]) -> Array:
    """(..., 3): the network's term of the merit, and the log odds of the two probabilities."""
    hidden = np.tanh(scaled @ weights["first"] + weights["first_bias"])
    return np.asarray(hidden @ weights["second"] + scaled @ weights["direct"] + weights["bias"])


def _index(evidence: Evidence, kernel: Array) -> int | None:
    equal = (np.array_equal(*stacked([known, kernel])) for known in evidence.kernels)
    return next((index for index, same in enumerate(equal) if same), None)


@cache
def _weights() -> dict[str, Array]:
    return {name: np.array(values) for name, values in json.loads(WEIGHTS.read_text()).items()}
