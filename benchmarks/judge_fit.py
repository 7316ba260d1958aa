"""Fitting the judge's weights to the outcomes that judge.py simulates."""

import json
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from judge_ablation import HARM, features, present_weights, vetted_gain
from scipy import optimize, special
from unsmear.stages.scores import judge
from unsmear.stages.scores.indicators import Indicators

FOLDS = 5
HIDDEN, DECAY = 16, 25.0
HELPS = 0.3
"""The dB that an estimate must gain over denoising. A smaller gain is not worth its risk."""
BLURRED = 0.5
"""The dB that the true PSF must gain, for there to be a blur to miss."""


def table(outcomes: list[dict]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features and gains over denoising (case, estimate, …), and the two events to predict."""
    shown = np.array(list(map(features, outcomes)))
    gains = np.array([np.subtract(each["gains"], each["denoising"]) for each in outcomes])
    possible = np.array([[each["true_gain"] - each["denoising"]] for each in outcomes])
    missed = (possible > BLURRED) & (gains < possible / 2)
    return shown, gains, np.stack([gains > HELPS, missed], axis=-1)


def ranking_loss(merits: np.ndarray, gains: np.ndarray) -> tuple[float, np.ndarray]:
    """A logistic loss on which of two candidates is the better, by how much; and its gradient."""
    useful = np.maximum(gains, -1)  # among harmful candidates the order hardly matters
    lead = np.clip(useful[:, :, None] - useful[:, None], 0, 2)
    margins = merits[:, :, None] - merits[:, None]
    pull = lead * special.expit(-margins)
    return np.sum(lead * np.logaddexp(0, -margins)), pull.sum(1) - pull.sum(2)


def fitted_sum(shown: np.ndarray, gains: np.ndarray) -> np.ndarray:
    spread = (shown - shown.mean(1, keepdims=True)).std((0, 1)) + 1e-3
    scaled = shown / spread

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = ranking_loss(scaled @ point, gains)
        return loss, np.tensordot(slope, scaled, 2)

    return _minimum(cost, np.zeros(len(spread))) / spread


def fitted_network(shown: np.ndarray, gains: np.ndarray, events: np.ndarray) -> dict:
    """The ranking loss, and an unweighted logistic one on each event, which calibrates it."""
    flat, events, count = shown.reshape(gains.size, -1), events.reshape(-1, 2), shown.shape[-1]
    spread = np.ptp(np.quantile(flat, [0.2, 0.8], 0), 0) / 2
    fixed = {"centre": np.median(flat, 0), "spread": np.where(spread > 0, spread, 1)}
    scaled = judge.standardised(flat, fixed)
    shapes = {"first": (count, HIDDEN), "second": (HIDDEN, 3), "direct": (count, 3)}
    shapes |= {"first_bias": (HIDDEN,), "bias": (3,)}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])

    def unpacked(point: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights = unpacked(point)
        merits, odds = np.split(judge.forward_pass(scaled, weights), [1], axis=1)
        loss, pull = ranking_loss(merits.reshape(gains.shape), gains)
        slope = np.column_stack([pull.ravel(), special.expit(odds) - events])
        hidden = np.tanh(scaled @ weights["first"] + weights["first_bias"])
        inner = slope @ weights["second"].T * (1 - hidden**2)
        parts = scaled.T @ inner, hidden.T @ slope, scaled.T @ slope, inner.sum(0), slope.sum(0)
        loss += np.sum(np.logaddexp(0, odds) - events * odds)
        return loss, np.concatenate([part.ravel() for part in parts])

    return fixed | unpacked(_minimum(cost, np.random.default_rng(0).normal(0, 0.2, ends[-1])))


def _minimum(cost: Callable, start: np.ndarray) -> np.ndarray:
    def decayed(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = cost(point)
        return loss + DECAY * point @ point, gradient + 2 * DECAY * point

    options = {"maxiter": 120}
    return optimize.minimize(decayed, start, jac=True, method="L-BFGS-B", options=options).x


def fitted(shown: np.ndarray, gains: np.ndarray, events: np.ndarray) -> dict[str, np.ndarray]:
    # A patch of a field, or the sharpest of several frames, is judged with no rivals.
    alone = shown.copy()
    alone[..., len(Indicators._fields) :] = 0
    shown, gains, events = map(np.concatenate, ([shown, alone], [gains] * 2, [events] * 2))
    return {"merit": fitted_sum(shown, gains)} | fitted_network(shown, gains, events)


def report(name: str, verdicts: np.ndarray, outcomes: list[dict], helped: np.ndarray) -> None:
    """Print what a judge's choices gain, and how well its confidence is calibrated."""
    merit, confidence, _ = np.moveaxis(verdicts, -1, 0)
    picks = zip(outcomes, merit.argmax(1), confidence, strict=True)
    gains = np.array([vetted_gain(outcome, best, own[best]) for outcome, best, own in picks])
    harmed, brier = np.sum(gains < -HARM), np.mean((confidence - helped) ** 2)
    print(f"{name}: mean gain {gains.mean():.2f} dB, {harmed} harmed, Brier score {brier:.3f}")
    for low, high in pairwise((0, 0.2, 0.5, judge.SURE, 1)):
        if (within := (low <= confidence) & (confidence <= high)).any():
            predicted, found = confidence[within].mean(), helped[within].mean()
            print(f"  {within.sum():5} estimates: predicted {predicted:.2f}, helped {found:.2f}")


def fit_and_write(outcomes: list[dict]) -> None:
    """Cross-validate a fresh judge, then fit it on all cases and write it."""
    shown, gains, events = table(outcomes)
    folds, fresh = (
        np.array([each["seed"] % FOLDS for each in outcomes]),
        np.zeros((*gains.shape, 3)),
    )
    for fold in range(FOLDS):
        weights = fitted(*(each[folds != fold] for each in (shown, gains, events)))
        fresh[folds == fold] = judge.predict(shown[folds == fold], weights)
    report("present", judge.predict(shown, present_weights()), outcomes, events[..., 0])
    report("fresh, cross-validated", fresh, outcomes, events[..., 0])
    weights = fitted(shown, gains, events)
    lines = (f'"{name}": {json.dumps(array.round(4).tolist())}' for name, array in weights.items())
    judge.WEIGHTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
