"""The judge: from a frame's indicators for a kernel, the odds that removing it does good.

It is a network with one hidden layer. The merit also has a plain weighted sum, which holds up on
frames unlike those of the fit. `benchmarks/judge.py` fits both, into `judge.json`.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

from ..model import Array
from .indicators import indicators
from .patch import Patch

WEIGHTS = Path(__file__).with_suffix(".json")
SURE = 0.8
"""The confidence from which on an estimate is applied in full."""


class Verdict(NamedTuple):
    merit: float
    """Of two kernels for one frame, that with more merit is expected to restore it better."""
    confidence: float
    """The probability that the kernel gives a better picture than denoising alone."""
    missed: float
    """The probability that the frame is blurred, and the kernel gives under half of the gain."""


def judged(frame: Patch, kernels: list[Array], compressed: bool) -> list[Verdict]:
    """The verdict on each kernel (1, 1, dy, dx) for a single frame."""
    shown = np.nan_to_num(indicators(frame, kernels, compressed))
    return [Verdict(*row) for row in verdicts(shown, _weights()).tolist()]


def verdicts(shown: Array, weights: dict[str, Array]) -> Array:
    """(..., 3) for indicators (..., indicator)."""
    scores = outputs(inputs(shown, weights), weights)
    merit = scores[..., :1] + shown @ weights["merit"][:, None]
    return np.concatenate([merit, special.expit(scores[..., 1:])], axis=-1)


def inputs(shown: Array, weights: dict[str, Array]) -> Array:
    """Indicators (kernel, indicator) on one scale, with their long tails drawn in."""
    return np.asarray(np.arcsinh((shown - weights["centre"]) / weights["spread"]))


def outputs(scaled: Array, weights: dict[str, Array]) -> Array:
    """(kernel, 3): its part of the merit, and the log odds of the two probabilities."""
    hidden = np.tanh(scaled @ weights["first"] + weights["first_bias"])
    return np.asarray(hidden @ weights["second"] + scaled @ weights["direct"] + weights["bias"])


@cache
def _weights() -> dict[str, Array]:
    return {name: np.array(values) for name, values in json.loads(WEIGHTS.read_text()).items()}
