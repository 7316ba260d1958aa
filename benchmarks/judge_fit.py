"""Fitting the judge's weights to the outcomes that judge.py simulates."""

import json
from collections.abc import Callable

import numpy as np
from scipy import optimize, special
from unsmear.stages.measures import judge

LEFT_OUT = 5
HIDDEN, DECAY = 16, 6.0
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


def fitted_sum(shown: np.ndarray, gains: np.ndarray) -> np.ndarray:
    spread = (shown - shown.mean(1, keepdims=True)).std((0, 1)) + 1e-3
    scaled = shown / spread

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = ranking_loss(scaled @ point, gains)
        return loss, np.tensordot(slope, scaled, 2)

    return _minimum(cost, np.zeros(len(spread))) / spread


def fitted_network(shown: np.ndarray, gains: np.ndarray, events: np.ndarray) -> dict:
    """The ranking loss, and a logistic one on each event."""
    flat, events, count = shown.reshape(gains.size, -1), events.reshape(-1, 2), shown.shape[-1]
    spread = np.ptp(np.quantile(flat, [0.2, 0.8], 0), 0) / 2
    fixed = {"centre": np.median(flat, 0), "spread": spread}
    scaled = judge.inputs(flat, fixed)
    shapes = {"first": (count, HIDDEN), "second": (HIDDEN, 3), "direct": (count, 3)}
    shapes |= {"first_bias": (HIDDEN,), "bias": (3,)}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    stakes = np.column_stack([_stakes(gains).ravel(), np.ones(gains.size)])

    def unpacked(point: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights = unpacked(point)
        merits, odds = np.split(judge.outputs(scaled, weights), [1], axis=1)
        loss, pull = ranking_loss(merits.reshape(gains.shape), gains)
        slope = np.column_stack([pull.ravel(), stakes * (special.expit(odds) - events)])
        hidden = np.tanh(scaled @ weights["first"] + weights["first_bias"])
        inner = slope @ weights["second"].T * (1 - hidden**2)
        parts = scaled.T @ inner, hidden.T @ slope, scaled.T @ slope, inner.sum(0), slope.sum(0)
        loss += np.sum(stakes * (np.logaddexp(0, odds) - events * odds))
        return loss, np.concatenate([part.ravel() for part in parts])

    return fixed | unpacked(_minimum(cost, np.random.default_rng(0).normal(0, 0.2, ends[-1])))


def _stakes(gains: np.ndarray) -> np.ndarray:
    """A near tie says little, and much harm counts for more than much gain."""
    return np.abs(gains.clip(-2, 1)) + 0.05


def _minimum(cost: Callable, start: np.ndarray) -> np.ndarray:
    def decayed(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = cost(point)
        return loss + DECAY * point @ point, gradient + 2 * DECAY * point

    options = {"maxiter": 500}
    return optimize.minimize(decayed, start, jac=True, method="L-BFGS-B", options=options).x


def report(weights: dict[str, np.ndarray], outcomes: list[dict]) -> None:
    shown, gains, events = table(outcomes)
    merit, confidence, _ = np.moveaxis(judge.verdicts(shown, weights), -1, 0)
    picked = merit.argmax(1, keepdims=True)
    gain, sure = (np.take_along_axis(each, picked, 1) for each in (gains, confidence))
    kept, best = np.mean(gain * (sure > 0.5)), gains.max(1).clip(0).mean()
    print(f"{len(gains)} cases left out, with {gains.size} estimates")
    print(f"  mean gain {kept:.2f} dB; with hindsight {best:.2f} dB")
    for low, high in ((0, 0.4), (0.4, judge.SURE), (judge.SURE, 1)):
        within = (low <= confidence) & (confidence <= high)
        foretold, helped = (
            np.average(each[within], weights=_stakes(gains)[within])
            for each in (confidence, events[..., 0])
        )
        print(f"  {low} to {high}: {within.sum()}, foretold {foretold:.2f}, helped {helped:.2f}")


def fit_and_write(outcomes: list[dict]) -> None:
    shown, gains, events = table([each for each in outcomes if each["seed"] % LEFT_OUT])
    weights = {"merit": fitted_sum(shown, gains)} | fitted_network(shown, gains, events)
    report(weights, [each for each in outcomes if not each["seed"] % LEFT_OUT])
    lines = (f'"{name}": {json.dumps(array.round(4).tolist())}' for name, array in weights.items())
    judge.WEIGHTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
