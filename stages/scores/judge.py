"""The judge: from a frame's indicators for a kernel, the odds that removing it does good.

It is a network with one hidden layer. The merit also has a plain weighted sum, which holds up on
frames unlike those of the fit. `benchmarks/judge.py` fits both, into `judge.json`.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import special

from ..model import Array, Psfs
from ..model.patch import Patch
from ..operators.kernels import resized
from .indicators import Indicators, consensus, indicators

WEIGHTS = Path(__file__).with_suffix(".json")
EVIDENCE = "evidence"
"""The attribute in which a PSF that was picked carries each channel's `Evidence`."""
SURE = 0.85
"""The confidence from which on an estimate is applied in full."""
_WHOLENESS = 2


class Verdict(NamedTuple):
    merit: float
    """Of two kernels for one frame, that with more merit is expected to restore it better."""
    confidence: float
    """The probability that the kernel gives a better picture than denoising alone."""
    missed: float
    """The probability that the frame is blurred, and the kernel gives under half of the gain."""


@dataclass(frozen=True)
class Evidence:
    """All that was measured on one frame for some kernels (1, 1, dy, dx)."""

    frame: Patch
    compressed: bool
    kernels: tuple[Array, ...] = ()
    shown: tuple[Indicators, ...] = ()
    voters: int = 0
    """So many of the first kernels were estimated independently of each other."""

    def including(self, kernels: Iterable[Array], independent: bool = False) -> Self:
        """With those of `kernels` that are new measured too. Only the first can be independent."""
        new = [kernel for kernel in kernels if self._place(kernel) is None]
        if not new:
            return self
        shown = indicators(self.frame, new, self.compressed, like=self.kernels)
        voters = self.voters if self.kernels else independent * len(new)
        return replace(
            self, kernels=(*self.kernels, *new), shown=(*self.shown, *shown), voters=voters
        )

    @cached_property
    def _table(self) -> Array:
        together = consensus(self.kernels, self.shown, self.voters)
        return np.asarray(np.nan_to_num(np.hstack([self.shown, together])))

    def row(self, kernel: Array) -> Array:
        """The `Indicators` of a kernel that is included, then its `Consensus`."""
        return np.asarray(self._table[self._place(kernel)])

    def verdict(self, kernel: Array) -> Verdict:
        return Verdict(*verdicts(self.row(kernel), _weights()).tolist())

    def _place(self, kernel: Array) -> int | None:
        for place, known in enumerate(self.kernels):
            size = max(known.shape[-1], kernel.shape[-1])
            if np.array_equal(resized(known, size), resized(kernel, size)):
                return place
        return None


def evidence_on(frame: Patch, compressed: bool, psfs: Iterable[Psfs] = ()) -> Evidence:
    """What an earlier stage measured on this very frame and left with one of `psfs`, if any."""
    for earlier in (each for psf in psfs for each in psf.attrs.get(EVIDENCE, ())):
        if np.array_equal(earlier.frame.value, frame.value):
            return cast(Evidence, earlier)
    return Evidence(frame, compressed)


def judged(
    frame: Patch, kernels: list[Array], compressed: bool, psfs: Iterable[Psfs] = ()
) -> list[Verdict]:
    """The verdict on each kernel (1, 1, dy, dx) for a single frame; `psfs` may bring evidence."""
    return list(map(evidence_on(frame, compressed, psfs).including(kernels).verdict, kernels))


def verdicts(shown: Array, weights: dict[str, Array]) -> Array:
    """(..., 3) for indicators (..., indicator)."""
    scores = outputs(inputs(shown, weights), weights)
    merit = scores[..., :1] + shown @ weights["merit"][:, None]
    # The fragment of a trail can look cleaner than the whole, which the last output knows.
    merit += _WHOLENESS * special.log_expit(-scores[..., 2:])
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
