"""Beginning, resuming, repairing and finishing a store."""

import io
import json
import os
import zlib
from base64 import b64decode, b64encode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ....graphs.estimation import Estimates
from ....graphs.tasks import Executor, Progress, TableLog
from ....graphs.tiling import Tiling
from ....stages import journal
from ....stages.errors import InputError, RunError
from ....stages.operators.arrays import Array, Shape
from ....stages.released import error_into_recording, from_stored
from ...formats.base.metadata import Metadata
from ...formats.zarr.state import FORMAT, finished_state, read_state
from ...inputs.setup import Setup
from ...storage import (
    AnyPath,
    Url,
    check_not_in_use,
    delete,
    files_under,
    move,
    put,
    remove_tree,
    sorted_entries,
    sync_file,
)
from ...storage.zarr_store import zarr_store
from ...version import __version__
from ..claims import Claim, Owner, clear_away
from ..dataset import MAP_DIMS, STRENGTH_MAP, as_dataset, labelled_strength, with_coordinates
from ..destination import exists_error
from .accounting import Audit, audit, load_group, unreadable_estimates
from .levels import RECEIPTS, Level
from .pyramid import ome_attributes
from .small_files import GROUP, ROOT, as_files, checksums, estimates_as_files, faults_among

UNFINISHED = "unfinished"
"""A file that exists only until the store is finished."""
_WHILE_UNFINISHED = "ledgers", "series", "run"
_SYNCS_AT_ONCE = 16
State = dict[str, Any]
"""The attribute "unsmear" of a store's root, which docs/store.md describes."""


@dataclass(frozen=True)
class EarlierRun:
    """What an earlier run of the same job left."""

    state: State
    estimates: Estimates | None
    """None if they are damaged."""
    small_faults: dict[str, str]
    """The faults of the files that are not chunks of the picture."""

    @property
    def tile(self) -> Shape:
        return tuple(self.state["tile"])


@dataclass(frozen=True)
class Store:
    """The store at `path`, which may not exist yet."""

    path: AnyPath

    def check_writable(self, setup: Setup) -> None:
        """Refuse to replace anything but a store, and another job's unless that was asked for."""
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return
        state = read_state(self.path)
        if state is None:
            raise InputError(
                f"{self.path}: exists and is not an unsmear store. Choose another name."
            )
        change = _change(state, setup)
        if setup.job.overwrite and (change or state["complete"]):
            self._check_can_replace()
        if setup.job.overwrite or not change:
            return
        if state["complete"]:
            raise exists_error(self.path)
        raise InputError(
            f"{self.path}: is an unfinished run with {change}.\n"
            "Repeat that run's command to finish it, or start again with --overwrite."
        )

    def audit_for_repair(
        self, setup: Setup, executor: Executor, progress: Progress
    ) -> Audit | None:
        """Find the damage that this job should repair in a finished store. Refuse a sound one."""
        state = read_state(self.path)
        if not state or not state["complete"] or setup.job.overwrite:
            return None
        found = audit(self.path, state, executor, progress)
        if not found.faults:
            raise exists_error(self.path)
        return found

    def earlier_run(self, setup: Setup, repair: bool = False) -> EarlierRun | None:
        """What this job can resume or repair here, or None if it must begin anew."""
        state = read_state(self.path)
        if state and state["complete"] and not (repair or setup.job.overwrite):
            raise exists_error(self.path)  # it was finished a moment ago
        if not state or (state["complete"] and not repair) or _change(state, setup):
            return None
        logs = state.get("ledgers") or _logs_in_record(state)
        if not logs:  # it was killed as it began
            return None
        faults = self._small_faults(state)
        if any(name.startswith("estimates/") for name in faults):
            return EarlierRun(state, None, faults)
        calibration, psf = (load_group(self.path, f"estimates/{n}") for n in ("calibration", "psf"))
        frames, kernels = error_into_recording(from_stored(setup.inputs, calibration), psf["psf"])
        tables = state["recipe"]["tables"]
        logs = {
            name: TableLog(**entries, earlier_table=tables[name]) for name, entries in logs.items()
        }
        return EarlierRun(state, Estimates(frames, kernels, logs), faults)

    def begin(
        self, setup: Setup, estimates: Estimates, tiling: Tiling, claim: Claim
    ) -> list[Level]:
        """Put a store with the estimates and no tiles in place of whatever was there."""
        files = estimates_as_files(setup, estimates, tiling.axes == "yx")
        state = {
            "format": 1,
            "complete": False,
            "recipe": setup.recipe,
            "tile": tiling.tile,
            "metadata": setup.frames.metadata.to_json(),
            "files": checksums(files),
            "series": claim.owner.run,
        } | _provenance(setup, tiling)
        levels = [level.sharded() for level in self._levels(setup, tiling, state, claim.owner)]
        if any(level.layout.shard for level in levels) or tiling.axes != "yx":
            state |= {"format": FORMAT, "tiles_per_file": [level.group for level in levels]}
        files[UNFINISHED] = claim.owner.run.encode()
        state["ledgers"] = _logs_as_json(estimates)
        if isinstance(self.path, Url):
            self._replace_in_place(files, state, claim.owner)
        else:
            self._replace_by_renaming(files, state, claim)
        return levels

    def reopen(
        self,
        setup: Setup,
        earlier: EarlierRun,
        estimates: Estimates,
        tiling: Tiling,
        claim: Claim,
        damage: Audit | None,
    ) -> list[Level]:
        """Resume an unfinished store, or mark a damaged one as unfinished for its repair."""
        state, owner, provenance = dict(earlier.state), claim.owner, _provenance(setup, tiling)
        files = {}
        if earlier.small_faults:
            files = estimates_as_files(setup, estimates, tiling.axes == "yx")
            if not earlier.estimates and not _same_estimates(checksums(files), state, provenance):
                journal.notice("The estimates have changed, so all tiles are restored again.")
                return self.begin(setup, estimates, tiling, claim)
            state["files"] = checksums(files)
        tiles_needed = not damage or any(name.startswith("image/") for name in damage.faults)
        outdated = tiles_needed and any(
            state.get(key) != value for key, value in provenance.items()
        )
        if isinstance(self.path, Url) and (outdated or damage):
            self._check_can_replace()
        if outdated:
            journal.notice("The tiles of another version of unsmear are restored again.")
            state |= provenance | {"series": owner.run}
            state.pop("record", None)
        levels = self._levels(setup, tiling, state, owner)
        state["files"] = _without_late_files(state.get("files", {}), levels)
        if earlier.estimates is None or "ledgers" not in state:
            state["ledgers"] = _logs_as_json(estimates)
        self._write_state(state | {"complete": False, "run": owner.run}, owner)
        self._write(files | {UNFINISHED: owner.run.encode()}, owner)
        for level in levels:
            if (array := self.path / level.name / ROOT).exists():
                delete(array)
        if outdated:
            for name in (RECEIPTS, *(level.name for level in levels)):
                remove_tree(self.path / name)
        return levels

    def recorded(self) -> tuple[dict[str, Any], Array | None] | None:
        """The counts and the strength map of a store under repair, whose tiles have no receipts.

        Stores of version 1.1 have no map, and those of 1.0 no counts.
        """
        state = read_state(self.path) or {}
        if not (counts := state.get("record", {}).get("pixels")):
            return None
        if STRENGTH_MAP not in state:
            return counts, None
        return counts, np.load(io.BytesIO(zlib.decompress(b64decode(state[STRENGTH_MAP]))))

    def flush(self) -> None:
        """Sync every chunk to the disk. Call it before `finish`."""
        if isinstance(self.path, Path):
            _flush(self.path)

    def finish(
        self,
        levels: list[Level],
        metadata: Metadata,
        record: dict[str, Any],
        strength: Array | None,
    ) -> None:
        """Check that no file is lost, write the arrays' metadata, and mark the store complete."""
        owner, ome = levels[0].owner, ome_attributes(levels, metadata)
        state, present = read_state(self.path), files_under(self.path)
        names = (level.file_name(block) for level in levels for block in level.blocks)
        lost = [name for name in names if not present.get(name)]
        lost += self._small_faults(state) if state else [ROOT]
        if lost or not state:
            raise RunError(
                f"{self.path}: {lost[0]} was lost or damaged during the run. "
                "Repeat the command to restore it again."
            )
        files = {k: v for level in reversed(levels) for k, v in level.metadata_files().items()}
        if strength is not None:
            labelled = labelled_strength(strength, levels[0].tiling.shape)
            files |= as_files({None: labelled.to_dataset()})
            # A repair makes the map's files again from this copy.
            np.save(stream := io.BytesIO(), strength)
            state[STRENGTH_MAP] = b64encode(zlib.compress(stream.getvalue())).decode()
        self._write(files, owner, sync=True)
        if state.get("files"):
            state["files"] |= checksums(files)
        state = {key: value for key, value in state.items() if key not in _WHILE_UNFINISHED}
        self._write_state(state | {"complete": True, "record": record}, owner, ome)
        clear_away(self.path / RECEIPTS, self.path / UNFINISHED)

    def discard(self) -> None:
        """Delete the store, its state first, so that no run resumes a half-deleted one."""
        clear_away(self.path / ROOT, self.path)

    def bytes_written(self) -> int:
        """The size of a local store so far. It is 0 at a URL, whose free space is unknown."""
        return sum(files_under(self.path).values()) if isinstance(self.path, Path) else 0

    def _replace_in_place(self, files: dict[str, bytes], state: State, owner: Owner) -> None:
        """A URL cannot be renamed. Its state lacks the logs, and so is void, until the end."""
        if (self.path / ROOT).exists():
            self._check_can_replace()
        self._write_state(state | {"ledgers": {}}, owner)
        for entry in sorted_entries(self.path):
            if entry.is_dir():
                owner.check()
                remove_tree(entry)
        self._write(files, owner)
        self._write_state(state, owner)

    def _replace_by_renaming(self, files: dict[str, bytes], state: State, claim: Claim) -> None:
        """Build the store in the scratch folder, and swap it in. On failure the old one stays."""
        new, old = Store(claim.scratch / "new"), claim.scratch / "old"
        new._write(files, claim.owner)
        new._write_state(state, claim.owner)
        new.flush()
        claim.owner.check()
        self._check_can_replace()
        if self.path.exists():
            move(self.path, old)
        try:
            move(new.path, self.path)
        except BaseException:
            if old.exists() and not self.path.exists():
                move(old, self.path)
            raise
        clear_away(old)

    def _levels(self, setup: Setup, tiling: Tiling, state: State, owner: Owner) -> list[Level]:
        grid = Tiling(tiling.shape, tiling.tile, axes=tiling.axes)
        estimates_id, dtype = state.get("series", ""), setup.frames.dtype.name
        finest = Level(self.path.absolute(), owner, estimates_id, setup.sizes["c"], dtype, grid)
        levels = finest.with_coarser(
            setup.frames.metadata.plane_ratio if "z" in grid.axes else None
        )
        groups = state.get("tiles_per_file") or [[1] * len(grid.shape)] * len(levels)
        return [replace(level, group=tuple(g)) for level, g in zip(levels, groups, strict=True)]

    def _small_faults(self, state: State) -> dict[str, str]:
        listed = state.get("files")
        return faults_among(self.path, listed) if listed else unreadable_estimates(self.path)

    def _write(self, files: dict[str, bytes], owner: Owner, sync: bool = False) -> None:
        for name, data in files.items():
            put(self.path / name, data, owner.check, sync)

    def _write_state(self, state: State, owner: Owner, ome: Any = None) -> None:
        attributes = {"unsmear": state} | ({"ome": ome} if ome else {})
        document = json.dumps(
            GROUP | {"attributes": _user_attributes(self.path, state) | attributes}, indent=2
        )
        self._write({ROOT: document.encode()}, owner, sync=True)

    def _check_can_replace(self) -> None:
        check_not_in_use(self.path)
        if isinstance(self.path, Url):
            try:
                delete(self.path / "no-such-file")
            except PermissionError as error:
                raise InputError(
                    f"{self.path}: cannot be replaced or repaired without permission to delete "
                    "its files. Choose another name."
                ) from error


def _user_attributes(path: AnyPath, state: State) -> dict[str, Any]:
    """The attributes that a user has added, which a repair keeps."""
    if "record" not in state:
        return {}
    attributes = json.loads((path / ROOT).read_bytes())["attributes"]
    return {key: value for key, value in attributes.items() if key not in ("unsmear", "ome")}


def _logs_as_json(estimates: Estimates) -> dict[str, Any]:
    return {name: log.as_json() for name, log in estimates.logs.items()}


def _logs_in_record(state: State) -> dict[str, Any]:
    """The estimation's part of a finished store's record."""
    keys = {field.name for field in fields(TableLog)}
    stages = state.get("record", {}).get("stages", [])[:-1]
    return {stage["table"]: {key: stage[key] for key in keys & stage.keys()} for stage in stages}


def _same_estimates(new: dict[str, int | None], state: State, provenance: State) -> bool:
    """Whether estimates made anew, with these checksums, equal those that made the tiles."""
    if not (old := state.get("files")):  # version 1.0 lists no checksums
        return bool(state.get("version") == provenance["version"])
    return all(old.get(name) == checksum for name, checksum in new.items())


def _without_late_files(listed: dict[str, int], levels: list[Level]) -> dict[str, int]:
    """The checksums without those of the levels' metadata and the map, which `finish` writes."""
    late = {name for level in levels for name in level.metadata_files()}
    late |= {name for name in listed if name.partition("/")[0] in (STRENGTH_MAP, *MAP_DIMS)}
    return {name: checksum for name, checksum in listed.items() if name not in late}


def open_finished(path: AnyPath) -> xr.Dataset:
    """Open a finished store lazily, in the form that `restore` returns."""
    state = finished_state(path)
    dataset = xr.open_zarr(zarr_store(path), consolidated=False)
    metadata = Metadata.from_json(state["metadata"])
    if "kernel" not in dataset.dims:
        return with_coordinates(dataset, metadata, state["record"])
    image = dataset["image"].transpose(..., "c", "y", "x")
    psf = dataset["psf"].rename(kernel="c").load()
    strength = dataset[STRENGTH_MAP].reset_coords(drop=True) if STRENGTH_MAP in dataset else None
    return as_dataset(image.data, psf, metadata, state["record"], strength)


def _provenance(setup: Setup, tiling: Tiling) -> dict[str, Any]:
    """What decides a tile's pixels beside the recipe, and may differ in another version."""
    final_pass = json.loads(json.dumps(setup.graph.result.as_table()))
    provenance = {"version": __version__, "final_pass": final_pass, "halo": tiling.halo}
    return provenance | ({"halo_planes": tiling.halo_planes} if tiling.halo_planes else {})


def _change(state: dict[str, Any], setup: Setup) -> str | None:
    """How this job differs from the one that began the store, in words; None if it does not."""
    side = setup.job.tile
    if side and state["tile"][-2:] != [
        min(side, length) for length in (setup.whole or setup).shape[1:]
    ]:
        return "another --tile"
    return setup.change_from(state["recipe"])


def _flush(folder: Path) -> None:
    """Sync all files but the receipts, and delete the drafts that a killed writer left."""
    kept = (walked for walked in os.walk(folder) if Path(walked[0]).parent != folder / RECEIPTS)
    files = (Path(parent, name) for parent, _, names in kept for name in names)
    # These threads only wait, and a disk commits concurrent syncs in one go.
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        while some := list(islice(files, 64 * _SYNCS_AT_ONCE)):
            list(pool.map(_flush_file, some))


def _flush_file(file: Path) -> None:
    if file.suffix == ".partial":
        delete(file)
    else:
        sync_file(file)
