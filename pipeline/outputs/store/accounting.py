"""Finding the files that a store lacks, while it is written and afterwards."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task

from ....graphs.tasks import Executor, Progress
from ....graphs.tiling import Index
from ....stages import journal
from ....stages.errors import RunError
from ...storage import AnyPath, RequestError
from ...storage.zarr_store import zarr_store
from .chunks import Layout, key_of
from .levels import Level
from .pyramid import build_level
from .small_files import DAMAGED, MISSING, ROOT, faults_among

_FILES_PER_TASK = 16
_ROUNDS = 5
_GROUPS = {
    "psf": None,
    "estimates/psf": "estimates/psf",
    "estimates/calibration": "estimates/calibration",
}
Judge = Callable[[Index], str | None]
"""Gives a file's fault, if it has one. It pickles."""


@dataclass(frozen=True)
class Audit:
    files: int
    """How many were looked at."""
    faults: dict[str, str]
    """By a file's name in the store, "missing" or "damaged"."""


def complete(
    levels: list[Level],
    restore: Callable[[list[Index]], object],
    executor: Executor,
    progress: Progress,
) -> None:
    """Build the pyramid, each level once every chunk below it is as its task left it.

    Blocks of the finest level that are not go to `restore`.
    """
    for round_ in range(_ROUNDS):
        if not (found := _first_loss(levels, executor, progress)):
            return
        level, lost = found
        name = level.file_name(lost[0])
        if round_ == _ROUNDS - 1:
            raise RunError(f"{level.root}: {name} is lost or damaged each time that it is written.")
        journal.warn(f"Chunks were lost or damaged during the run, such as {name}, and redone.")
        if not level.number:
            restore(lost)


def _first_loss(
    levels: list[Level], executor: Executor, progress: Progress
) -> tuple[Level, list[Index]] | None:
    counts = [len(level.blocks) for level in levels]
    progress.expect("checks", sum(counts))
    for level in levels:
        if level.number == 1:
            progress.expect("pyramid", sum(counts[1:]))
        if level.number:
            build_level(levels[level.number - 1], level, executor, progress)
        if lost := _faults(level.fault, level.blocks, executor, progress):
            return level, sorted(lost)
    return None


def audit(root: AnyPath, state: dict[str, Any], executor: Executor, progress: Progress) -> Audit:
    """Read every file of a finished store."""
    small = state.get("files")
    faults = faults_among(root, small) if small else unreadable_estimates(root)
    layouts = {}
    for name in _level_names(root):
        try:
            if f"{name}/{ROOT}" not in faults:
                layouts[name] = Layout.of(json.loads((root / name / ROOT).read_bytes()))
        except (FileNotFoundError, ValueError, LookupError, TypeError) as error:
            faults[f"{name}/{ROOT}"] = MISSING if isinstance(error, OSError) else DAMAGED
    count = sum(prod(layout.grid) for layout in layouts.values())
    progress.expect("checks", count)
    for name, layout in layouts.items():
        found = _faults(_Stored(root / name, layout), layout, executor, progress)
        faults |= {f"{name}/{key_of(index)}": found[index] for index in sorted(found)}
    return Audit(count + len(small or layouts), faults)


def unreadable_estimates(root: AnyPath) -> dict[str, str]:
    """In a store that lists no checksums. A chunk that is missing reads as NaN."""
    faults = {}
    for name, group in _GROUPS.items():
        try:
            dataset = load_group(root, group, None if group else ["image"])
            sound = "calibration" in name or np.isfinite(dataset["psf"].values).all()
            sound = sound and bool(dataset.data_vars)
        except (RequestError, PermissionError):
            raise
        except Exception:  # codecs and parsers raise every kind
            sound = False
        if not sound:
            faults[name] = DAMAGED
    return faults


def load_group(root: AnyPath, group: str | None, without: list[str] | None = None) -> xr.Dataset:
    store: Any = zarr_store(root)
    return xr.load_dataset(
        store, engine="zarr", group=group, consolidated=False, drop_variables=without, zarr_format=3
    )


@dataclass(frozen=True)
class _Stored:
    folder: AnyPath
    layout: Layout

    def __call__(self, index: Index) -> str | None:
        try:
            sound = self.layout.checksum(self.folder / key_of(index), index) is not None
        except (FileNotFoundError, NotADirectoryError):
            return MISSING
        except PermissionError:
            raise
        except OSError:  # as from a bad sector
            return DAMAGED
        return None if sound else DAMAGED


def _level_names(root: AnyPath) -> list[str]:
    ome = json.loads((root / ROOT).read_bytes())["attributes"].get("ome", {})
    datasets = ome.get("multiscales", [{}])[0].get("datasets", [{"path": "image"}])
    return [dataset["path"] for dataset in datasets]


def _faults(
    judge: Judge, indices: Iterable[Index], executor: Executor, progress: Progress
) -> dict[Index, str]:
    name, handle, faults = f"check-{uuid4().hex}", executor.share(judge), {}

    def tasks() -> Iterator[Task]:
        waiting = iter(indices)
        while some := list(islice(waiting, _FILES_PER_TASK)):
            yield Task((name, *some[0]), _judge_each, handle, DataNode(None, some))

    def receive(verdicts: list[tuple[Index, str | None]]) -> None:
        for index, fault in verdicts:
            faults.update({index: fault} if fault else {})
            progress.advance("checks")

    executor.stream(tasks(), receive)
    return faults


def _judge_each(judge: Judge, indices: list[Index]) -> list[tuple[Index, str | None]]:
    return [(index, judge(index)) for index in indices]
