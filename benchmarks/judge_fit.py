"""Fitting the judge's weights to the outcomes that judge.py simulates."""

import json
from collections.abc import Callable

import numpy as np
from scipy import optimize, special
from unsmear.stages.scores import judge
from unsmear.stages.scores.indicators import Indicators

LEFT_OUT = 5
HIDDEN, DECAY, LOYALTY = 16, 6.0, 150.0
BLURRED = 0.5
"""The dB that the true PSF must gain, for there to be a blur to miss."""


def table(outcomes: list[dict]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indicators and gains (case, candidate, …), and the two events that are to be foretold."""
    shown, gains = (np.array([each[key] for each in outcomes]) for key in ("indicators", "gains"))
    possible = np.array([[each["true_gain"]] for each in outcomes])
    missed = (possible > BLURRED) & (gains < possible / 2)
    return np.nan_to_num(shown), gains, np.stack([gains > 0, missed], axis=-1)


def ranking_loss(merits: np.ndarray, gains: np.ndarray) -> tuple[float, np.ndarray]:
    """A logistic loss on which of two candidates is the better, by how much; and its gradient."""
    useful = np.maximum(gains, -1)  # among harmful candidates the order hardly matters
    lead = np.clip(useful[:, :, None] - useful[:, None], 0, 2)
    margins = merits[:, :, None] - merits[:, None]
    pull = lead * special.expit(-margins)
    return np.sum(lead * np.logaddexp(0, -margins)), pull.sum(1) - pull.sum(2)


def fitted_sum(shown: np.ndarray, gains: np.ndarray, earlier: dict) -> np.ndarray:
    spread = (shown - shown.mean(1, keepdims=True)).std((0, 1)) + 1e-3
    scaled = shown / spread

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = ranking_loss(scaled @ point, gains)
        return loss, np.tensordot(slope, scaled, 2)

    start = earlier["merit"] * spread if earlier else np.zeros(len(spread))
    return _minimum(cost, start, bool(earlier)) / spread


def fitted_network(shown: np.ndarray, gains: np.ndarray, events: np.ndarray, earlier: dict) -> dict:
    """The ranking loss, and a logistic one on each event."""
    flat, events, count = shown.reshape(gains.size, -1), events.reshape(-1, 2), shown.shape[-1]
    spread = np.ptp(np.quantile(flat, [0.2, 0.8], 0), 0) / 2
    fixed = {"centre": np.median(flat, 0), "spread": np.where(spread > 0, spread, 1)}
    fixed = {name: earlier.get(name, values) for name, values in fixed.items()}
    scaled = judge.standardised(flat, fixed)
    shapes = {"first": (count, HIDDEN), "second": (HIDDEN, 3), "direct": (count, 3)}
    shapes |= {"first_bias": (HIDDEN,), "bias": (3,)}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    stakes = np.column_stack([_stakes(gains).ravel(), np.ones(gains.size)])

    def unpacked(point: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights = unpacked(point)
        merits, odds = np.split(judge.forward_pass(scaled, weights), [1], axis=1)
        loss, pull = ranking_loss(merits.reshape(gains.shape), gains)
        slope = np.column_stack([pull.ravel(), stakes * (special.expit(odds) - events)])
        hidden = np.tanh(scaled @ weights["first"] + weights["first_bias"])
        inner = slope @ weights["second"].T * (1 - hidden**2)
        parts = scaled.T @ inner, hidden.T @ slope, scaled.T @ slope, inner.sum(0), slope.sum(0)
        loss += np.sum(stakes * (np.logaddexp(0, odds) - events * odds))
        return loss, np.concatenate([part.ravel() for part in parts])

    start = np.random.default_rng(0).normal(0, 0.2, ends[-1])
    if earlier:
        start = np.concatenate([earlier[name].ravel() for name in shapes])
    return fixed | unpacked(_minimum(cost, start, bool(earlier)))


def _stakes(gains: np.ndarray) -> np.ndarray:
    """A near tie says little, and much harm counts for more than much gain."""
    return np.abs(gains.clip(-2, 1)) + 0.05


def _minimum(cost: Callable, start: np.ndarray, stay_near: bool) -> np.ndarray:
    """Weights decay toward 0, or toward a start that holds what earlier cases taught."""
    anchor = start * stay_near
    decay = np.where(anchor == 0, DECAY, LOYALTY)  # a new indicator's weights start at 0

    def decayed(point: np.ndarray) -> tuple[float, np.ndarray]:
        (loss, gradient), away = cost(point), point - anchor
        return loss + decay * away @ away, gradient + 2 * decay * away

    options = {"maxiter": 500}
    return optimize.minimize(decayed, start, jac=True, method="L-BFGS-B", options=options).x


def report(weights: dict[str, np.ndarray], outcomes: list[dict]) -> None:
    shown, gains, events = table(outcomes)
    merit, confidence, _ = np.moveaxis(judge.predict(shown, weights), -1, 0)
    picked = merit.argmax(1, keepdims=True)
    gain, sure = (np.take_along_axis(each, picked, 1) for each in (gains, confidence))
    kept, best = np.mean(gain * (sure > 0.5)), gains.max(1).clip(0).mean()
    print(f"{len(gains)} cases left out, with {gains.size} estimates")
    print(f"  mean gain {kept:.2f} dB; with hindsight {best:.2f} dB")
    for low, high in ((0, 0.5), (0.5, judge.SURE), (judge.SURE, 1)):
        within = (low <= confidence) & (confidence <= high)
        foretold, helped = (
            np.average(each[within], weights=_stakes(gains)[within])
            for each in (confidence, events[..., 0])
        )
        print(f"  {low} to {high}: {within.sum()}, foretold {foretold:.2f}, helped {helped:.2f}")


def fitted(outcomes: list[dict], earlier: dict) -> dict[str, np.ndarray]:
    shown, gains, events = table(outcomes)
    # A patch of a field, or the sharpest of several frames, is judged with no rivals.
    alone = shown.copy()
    alone[..., len(Indicators._fields) :] = 0
    shown, gains, events = map(np.concatenate, ([shown, alone], [gains] * 2, [events] * 2))
    merit = fitted_sum(shown, gains, earlier)
    return {"merit": merit} | fitted_network(shown, gains, events, earlier)


def fit_and_write(outcomes: list[dict], afresh: bool) -> None:
    present = {} if afresh else json.loads(judge.WEIGHTS.read_text())
    earlier = {name: np.array(values) for name, values in present.items()}
    weights = fitted([each for each in outcomes if each["seed"] % LEFT_OUT], earlier)
    report(weights, [each for each in outcomes if not each["seed"] % LEFT_OUT])
    weights = fitted(outcomes, earlier)
    lines = (f'"{name}": {json.dumps(array.round(4).tolist())}' for name, array in weights.items())
    judge.WEIGHTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
