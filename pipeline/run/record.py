"""The record of a run: one JSON object for the terminal, `--json`, the store and the report."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...graphs.aliases import Table
from ...graphs.tasks import TableLog
from ...graphs.tiling import Tiling
from ...stages import journal
from ...stages.journal import Journal
from ...stages.model import Psfs
from ...stages.prepare.sensor import is_photograph
from ..inputs.setup import Setup
from ..progress import Meter
from ..storage import redacted
from ..version import __version__

Record = dict[str, Any]
_FEW_CUT_OFF = 0.01  # of all samples
_log = logging.getLogger("unsmear")


class Observer:
    """Hears how a run goes. This one counts tasks on a meter, and logs notices and warnings."""

    def __init__(self, meter: Meter | None = None) -> None:
        self.meter = meter or Meter()

    def expect(self, label: str, tasks: int) -> None:
        """Some tasks are about to start."""
        self.meter.expect(label, tasks)

    def advance(self, label: str) -> None:
        """One of them has ended."""
        self.meter.advance(label)

    def worded(self, message: str) -> str:
        """A message in the terms of whoever started the run."""
        return message

    def notice(self, message: str) -> None:
        _log.info(self.worded(message))

    def warn(self, message: str) -> None:
        _log.warning(self.worded(message))


class Silent(Observer):
    """For messages that are told elsewhere, or wait in the record."""

    def notice(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


class Messages:
    """A run's notices and warnings. Each reaches the observer once, as soon as it is known."""

    def __init__(self, observer: Observer) -> None:
        self.observer = observer
        self.notices: list[str] = []
        self.warnings: list[str] = []

    def pass_on(self, *sources: Journal | TableLog) -> None:
        for source in sources:
            for message in map(self.observer.worded, source.notices):
                if message not in self.notices:
                    self.notices.append(message)
                    self.observer.notice(message)
            for message in map(self.observer.worded, source.warnings):
                if message not in self.warnings:
                    self.warnings.append(message)
                    self.observer.warn(message)


def describe_job(setup: Setup) -> Record:
    """What a plan and a record have in common."""
    definition = setup.graph.definition
    return {
        "version": __version__,
        "frames": [source.name for source in setup.frames.sources],
        "mask": _area(setup.job.mask),
        "within": _area(setup.job.within),
        "output": str(setup.job.out) if setup.job.out else None,
        "shape": [math.prod(setup.sizes.values()) // math.prod(setup.shape[1:]), *setup.shape[1:]],
        "sizes": setup.sizes,
        "dtype": setup.frames.dtype.name,
        "graph": {
            "name": definition.name,
            "description": definition.description,
            "tables": setup.graph.as_tables(),
        },
    }


def _area(given: object) -> str | None:
    """A rectangle as it is typed, or the name of a mask."""
    if isinstance(given, tuple):
        return ",".join(f"{start}:{'' if stop is None else stop}" for start, stop in given)
    if hasattr(given, "shape"):
        return "array"
    return None if given is None else redacted(given)


def describe_tiling(tiling: Tiling) -> Record:
    described = {"tile": list(tiling.tile[-2:]), "halo": tiling.halo, "tiles": len(tiling)}
    if tiling.halo_error is None:
        return described
    split = any(count > 1 for count in tiling.grid[-3:])
    return described | {
        "planes": tiling.tile[-3],
        "halo_planes": tiling.halo_planes,
        "halo_error": tiling.halo_error if split else 0,
    }


def describe_run(setup: Setup, logs: Mapping[str, TableLog], psf: Psfs, tiling: Tiling) -> Record:
    job, tables = describe_job(setup), _tables_that_ran(setup, logs)
    stages = [
        {"table": name, "stage": table["use"], "inputs": table.get("inputs", {})}
        | logs[name].as_json()
        for name, table in tables.items()
    ]
    kept = len(tiling) - logs[setup.graph.result.name].tasks
    return job | {
        "graph": job["graph"] | {"tables": tables},
        "stages": stages,
        "psf": {
            "size": psf.sizes["dy"],
            "patches": psf.sizes["patch"],
            "frames": psf["frame"].values.tolist(),
        }
        | ({"planes": psf.sizes["dz"]} if "dz" in psf.dims else {}),
        "tiling": describe_tiling(tiling) | {"resumed": kept},
    }


def _tables_that_ran(setup: Setup, logs: Mapping[str, TableLog]) -> dict[str, Table]:
    """The estimates of a resumed run may come from a version whose built-in graph was another."""
    now, result = setup.graph.as_tables(), setup.graph.result
    tables = {name: log.earlier_table or now[name] for name, log in logs.items()}
    wires = {port: feeder for port, feeder in result.inputs.items() if feeder in tables}
    return tables | {result.name: now[result.name] | {"inputs": wires}}


def tell_of_pixels(counts: Mapping[str, Any], setup: Setup, photons: bool) -> None:
    """Tell of the pixels that were left out, and of those that the sample type cut off."""
    kinds = {
        "defects": "hot or dead pixels and cosmic rays",
        "absent": "pixels of fill or with no data",
    }
    if found := " and ".join(f"{counts[k]:,} {words}" for k, words in kinds.items() if counts[k]):
        journal.notice(
            f"{found} were left out. "
            "If they are part of the scene, add --set load.bad_pixels=false."
        )
    # In a photograph, what is brighter than white is meant to be white.
    few = counts["cut_off"] < _FEW_CUT_OFF * math.prod(setup.sizes.values())
    for_display = is_photograph(setup.inputs) or (
        setup.frames.dtype == "u1" and few and not photons
    )
    if counts["cut_off"] and (setup.job.dtype or not for_display):
        png_or_jpeg = setup.job.out and setup.job.out.suffix.lower() in (".png", ".jpg", ".jpeg")
        advice = "add --dtype float32" + " and write a .tif" * bool(png_or_jpeg)
        (journal.warn if counts["light_lost"] else journal.notice)(
            f"{counts['cut_off']:,} pixels lie beyond the range of {setup.frames.dtype.name}, and "
            f"are cut off. To keep them, {advice}."
        )


def plain(value: Any) -> Any:
    """The same in strict JSON's types: no NumPy numbers, tuples, NaN or infinity."""
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
