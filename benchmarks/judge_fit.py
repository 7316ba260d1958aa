"""Fitting the judge's weights to the outcomes that judge.py simulates."""

import json

import numpy as np
from scipy import optimize, special
from unsmear.stages.measures import judge

LEFT_OUT = 5
HIDDEN, DECAY = 16, 3.0
BLURRED = 0.5
"""The dB that the true PSF must gain, for there to be a blur to miss."""


def table(outcomes: list[dict]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indicators and gains (case, candidate, …), and the two events that are to be foretold."""
    shown, gains = (np.array([each[key] for each in outcomes]) for key in ("indicators", "gains"))
    possible = np.array([[each["true_gain"]] for each in outcomes])
    missed = (possible > BLURRED) & (gains < possible / 2)
    return np.nan_to_num(shown), gains, np.stack([gains > 0, missed], axis=-1)


def fitted(shown: np.ndarray, gains: np.ndarray, events: np.ndarray) -> dict[str, np.ndarray]:
    """Logistic losses: on each event, and on which of two candidates is better, by how much."""
    flat, count = shown.reshape(-1, shown.shape[-1]), shown.shape[-1]
    fixed = {
        "centre": np.median(flat, 0),
        "spread": np.ptp(np.quantile(flat, [0.2, 0.8], 0), 0) / 2,
    }
    scaled = judge.inputs(flat, fixed)
    shapes = {"first": (count, HIDDEN), "second": (HIDDEN, 3), "direct": (count, 3)}
    shapes |= {"first_bias": (HIDDEN,), "bias": (3,)}
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
    useful = np.maximum(gains, -1)  # among harmful candidates the order hardly matters
    lead = np.clip(useful[:, :, None] - useful[:, None], 0, 2)

    def unpacked(point: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        weights = unpacked(point)
        scores = judge.outputs(scaled, weights).reshape(*gains.shape, 3)
        margins, odds = scores[:, :, None, 0] - scores[:, None, :, 0], scores[..., 1:]
        loss = np.sum(lead * np.logaddexp(0, -margins)) + np.sum(
            np.logaddexp(0, odds) - events * odds
        )
        pull = lead * special.expit(-margins)
        slope = np.dstack([pull.sum(1) - pull.sum(2), special.expit(odds) - events]).reshape(-1, 3)
        hidden = np.tanh(scaled @ weights["first"] + weights["first_bias"])
        inner = slope @ weights["second"].T * (1 - hidden**2)
        parts = scaled.T @ inner, hidden.T @ slope, scaled.T @ slope, inner.sum(0), slope.sum(0)
        gradient = np.concatenate([part.ravel() for part in parts])
        return loss + DECAY * point @ point, gradient + 2 * DECAY * point

    start = np.random.default_rng(0).normal(0, 0.2, ends[-1])
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 500})
    return fixed | unpacked(found.x)


def report(weights: dict[str, np.ndarray], outcomes: list[dict]) -> None:
    shown, gains, events = table(outcomes)
    scores = judge.outputs(judge.inputs(shown, weights), weights)
    confidence, picked = special.expit(scores[..., 1]), scores[..., 0].argmax(1, keepdims=True)
    gain, sure = (np.take_along_axis(each, picked, 1) for each in (gains, confidence))
    print(f"{len(gains)} cases left out, with {gains.size} estimates")
    kept, best = np.mean(gain * (sure > 0.5)), gains.max(1).clip(0).mean()
    print(f"  mean gain {kept:.2f} dB; with hindsight {best:.2f} dB")
    for low, high in ((0, 0.15), (0.15, 0.5), (0.5, 0.85), (0.85, 1)):
        within = (low <= confidence) & (confidence <= high)
        print(
            f"  confidence {low:.2f} to {high:.2f}: {within.sum():5} estimates, "
            f"foretold {confidence[within].mean():.2f}, helped {events[within, 0].mean():.2f}"
        )


def fit_and_write(outcomes: list[dict]) -> None:
    weights = fitted(*table([each for each in outcomes if each["seed"] % LEFT_OUT]))
    report(weights, [each for each in outcomes if not each["seed"] % LEFT_OUT])
    lines = (f'"{name}": {json.dumps(array.round(4).tolist())}' for name, array in weights.items())
    judge.WEIGHTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
