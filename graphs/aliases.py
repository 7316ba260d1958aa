"""The names that earlier releases had, and what they mean today."""

from collections.abc import Callable, Mapping
from typing import Any

Table = dict[str, Any]

PARAMETERS = {
    "alternate": {"turns": "iterations"},
    "deconvolve": {"light_iterations": "saturation_iterations", "forgiving": "robust"},
    "fit-field": {"turns": "iterations"},
    "grid": {"evidence": "min_gain"},
    "model-error": {"doubt": "model_error"},
    "polish-psf": {"turns": "iterations"},
    "prefer-field": {"evidence": "min_gain"},
    "refine-psf": {"turns": "iterations"},
    "salient-edges": {"cost": "weight", "least_cost": "min_weight", "haste": "penalty_growth"},
    "search-psf": {"turns": "iterations", "room": "coarse_support", "focus": "window"},
    "vet-psf": {"evidence": "min_confidence"},
    "weigh-frames": {"doubt": "model_error"},
}
"""For each stage or step: its old parameters, with their present names."""
CONVERSIONS: dict[tuple[str, str], Callable[[float], float]] = {
    ("vet-psf", "evidence"): lambda nats: 1 - 0.5 ** (nats / 0.012)
}
"""Old parameters in another unit. The old default gives the new one, and 0 stays 0."""
PRINTED_DEFAULT_PRIORS = [
    {"use": "sparse-dct", "weight": 1, "iterations": iterations, "grids": 4}
    for iterations in (6, 8)
]
"""The default prior as versions 1.0 and 1.1 printed it. It meant what `auto` means today."""
SUCCESSORS = {"weigh-frames": ("select-frames", "model-error")}
"""Stages that were split in two: the stage that now has the old one's table, and the stage before
it, which has the old parameters and ports."""


def renamed(table: Table, use: Any) -> Table:
    """A table or step of the stage `use`, with the present names of its parameters."""
    names = PARAMETERS.get(use, {}) if isinstance(use, str) else {}
    converted: Table = {
        key: convert(value)
        for (stage, key), convert in CONVERSIONS.items()
        if stage == use and isinstance(value := table.get(key), int | float) and value > 0
    }
    if use == "deconvolve" and table.get("prior") in PRINTED_DEFAULT_PRIORS:
        converted["prior"] = table["prior"] | {"use": "auto"}
    return {names.get(key, key): value for key, value in (table | converted).items()}


def relocated(changes: Mapping[str, Table], tables: Mapping[str, Table]) -> dict[str, Table]:
    """Changes to `tables`, with those that were meant for a split stage sent to its successors."""
    moved = {name: dict(change) for name, change in changes.items()}
    for name, change in list(moved.items()):
        _unwire_fourth_estimate(change, tables.get(name, {}))
        for old, (successor, helper) in SUCCESSORS.items():
            table = tables.get(name, {})
            if table.get("use") != successor or change.get("use", old) != old:
                continue
            feeder, wiring = table.get("inputs", {}).get("frames"), change.get("inputs", {})
            if tables.get(feeder, {}).get("use") != helper or not isinstance(wiring, dict):
                continue
            change.pop("use", None)
            passed = {key: change.pop(key) for key in PARAMETERS[old].keys() & change.keys()}
            if ports := {port: wiring[port] for port in wiring.keys() - {"frames"}}:
                passed["inputs"] = ports
                change["inputs"] = {
                    port: wiring[port] for port in wiring.keys() & {"frames", "psf"}
                }
            if passed:
                moved[feeder] = passed | moved.get(feeder, {})
    return moved


def _unwire_fourth_estimate(change: Table, table: Table) -> None:
    """An old file that rewires `pick-psf` does not know its input `fourth`, which makes a cycle."""
    wiring = change.get("inputs")
    if table.get("use") != "pick-psf" or change.get("use", "pick-psf") != "pick-psf":
        return
    if isinstance(wiring, dict) and "patches" in wiring and "fourth" in table.get("inputs", {}):
        change["inputs"] = {"fourth": ""} | wiring
