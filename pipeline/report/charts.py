"""The geometry of the drawings: convergence curves, and the graph's connections."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Stages = Sequence[Mapping[str, Any]]

_MAX_CURVES = 24
_LOGARITHMIC_FROM = 30


@dataclass(frozen=True)
class Chart:
    """One quantity of one table, with a curve for each patch, in a box of 100 × 100."""

    table: str
    quantity: str
    curves: list[str]
    low: float
    high: float
    steps: int
    logarithmic: bool


def convergence_charts(stages: Stages) -> list[Chart]:
    traces = defaultdict(list)
    for stage in stages:
        for name, values in stage["traces"].items():
            trace = np.array(values, float)
            if np.isfinite(trace).any():
                traces[stage["table"], name.split(", patch ")[0]].append(trace)
    return [_chart(*key, curves[:_MAX_CURVES]) for key, curves in traces.items()]


def _chart(table: str, quantity: str, traces: list[Any]) -> Chart:
    values = np.concatenate(traces)
    low, high = (float(bound(values[np.isfinite(values)])) for bound in (np.min, np.max))
    logarithmic = low > 0 and high > _LOGARITHMIC_FROM * low
    scale = np.log if logarithmic else float
    steps = max(map(len, traces))

    def point(step: int, value: float) -> str:
        height = (scale(value) - scale(low)) / (scale(high) - scale(low)) if high > low else 0.5
        return f"{100 * step / max(steps - 1, 1):.2f},{100 * (1 - height):.2f}"

    curves = []
    for trace in traces:
        points = [point(step, value) for step, value in enumerate(trace) if np.isfinite(value)]
        curves.append(" ".join([points[0], *points]))  # Twice, so that a lone point is drawn.
    return Chart(table, quantity, curves, low, high, steps, logarithmic)


def graph_arcs(stages: Stages) -> list[tuple[int, int]]:
    """Each connection, as the row of its source table and the row of its target."""
    rows = {stage["table"]: row for row, stage in enumerate(stages)}
    return [
        (rows[source], row)
        for row, stage in enumerate(stages)
        for source in stage["inputs"].values()
    ]
