"""Finding a store's missing and damaged files, during its run and afterwards."""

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
Check = Callable[[Index], str | None]
"""Gives the fault of the file at an index, or None. It is sent to workers, so it must pickle."""


@dataclass(frozen=True)
class Audit:
    files: int
    """How many were checked."""
    faults: dict[str, str]
    """MISSING or DAMAGED, by the file's name in the store."""


def complete_levels(
    levels: list[Level],
    restore: Callable[[list[Index]], object],
    executor: Executor,
    progress: Progress,
) -> None:
    """Check the finest level against its receipts, then build and check each coarser one.

    Lost or damaged blocks are made again; those of the finest level by calling `restore`.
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
    """Build and check the levels in turn. Give the first that has bad blocks, with those."""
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
        found = _faults(_CrcCheck(root / name, layout), layout, executor, progress)
        faults |= {f"{name}/{key_of(index)}": found[index] for index in sorted(found)}
    return Audit(count + len(small or layouts), faults)


def unreadable_estimates(root: AnyPath) -> dict[str, str]:
    """The faults in a store of version 1.0, which lists no checksums. Lost chunks read as NaN."""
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
class _CrcCheck:
    """Checks a finished array's files by their own CRCs, since the receipts are gone."""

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
    check: Check, indices: Iterable[Index], executor: Executor, progress: Progress
) -> dict[Index, str]:
    """Run `check` on all indices, a few to a task, and collect the faults."""
    name, handle, faults = f"check-{uuid4().hex}", executor.share(check), {}

    def tasks() -> Iterator[Task]:
        waiting = iter(indices)
        while some := list(islice(waiting, _FILES_PER_TASK)):
            yield Task((name, *some[0]), _check_each, handle, DataNode(None, some))

    def receive(verdicts: list[tuple[Index, str | None]]) -> None:
        for index, fault in verdicts:
            if fault:
                faults[index] = fault
            progress.advance("checks")

    executor.stream(tasks(), receive)
    return faults


def _check_each(check: Check, indices: list[Index]) -> list[tuple[Index, str | None]]:
    return [(index, check(index)) for index in indices]
