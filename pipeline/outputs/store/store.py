"""A store's life: begun with the estimates, filled by the tiles' tasks, and finished last."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any
from uuid import uuid4

import xarray as xr
import zarr

from ....graphs.estimation import Estimates
from ....graphs.tasks import Ledger
from ....graphs.tiling import Tiling
from ....stages import journal
from ....stages.errors import InputError
from ....stages.released import error_into_recording, from_stored, to_stored
from ...formats.base.metadata import Metadata
from ...formats.zarr.state import FORMAT, finished_state, read_state
from ...inputs.setup import Setup
from ...version import __version__
from ..dataset import as_dataset, psf_by_channel, result_psf, with_coordinates
from ..destination import remove
from .levels import FINDINGS, UNFINISHED, Level
from .ome import describe

_SYNCS_AT_ONCE = 16


@dataclass(frozen=True)
class Store:
    """The store at `path`, which may not exist yet. `spare` is a folder on the same disk."""

    path: Path
    spare: Path

    def check_writable(self, setup: Setup) -> None:
        """Refuse to replace anything but a store, and a store unless that was asked for."""
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return
        state = read_state(self.path)
        if state is None:
            raise InputError(
                f"{self.path}: exists and is not an unsmear store. Choose another name."
            )
        if setup.job.overwrite:
            return
        if state["complete"]:
            raise InputError(
                f"{self.path}: exists. Choose another name, or replace it with --overwrite."
            )
        if change := _change(state, setup):
            raise InputError(
                f"{self.path}: is an unfinished run with {change}.\n"
                "Repeat that run's command to finish it, or start again with --overwrite."
            )

    def resume(self, setup: Setup) -> tuple[Estimates, tuple[int, ...]] | None:
        """The estimates and the tile of an unfinished run of the same job, if there is one."""
        state = read_state(self.path)
        if state is None or state["complete"] or _change(state, setup):
            return None
        calibration, psf = (self._load(name) for name in ("calibration", "psf"))
        ledgers = {
            name: Ledger(**ledger, earlier_table=state["recipe"]["tables"][name])
            for name, ledger in state["ledgers"].items()
        }
        frames, kernels = error_into_recording(from_stored(setup.inputs, calibration), psf["psf"])
        return Estimates(frames, kernels, ledgers), tuple(state["tile"])

    def begin(self, setup: Setup, estimates: Estimates, tiling: Tiling) -> None:
        """Put a store with the estimates and no tiles in place of whatever was there."""
        new, old = self.spare / "new", self.spare / "old"
        remove(new)
        remove(old)
        is_flat = tiling.axes == "yx"
        if is_flat:
            psf = psf_by_channel(estimates.psf, setup.shape[0], setup.stack.metadata.alpha)
        else:  # there may be one for all channels, or one for each plane and time point too
            psf = result_psf(estimates, setup).rename(c="kernel")
        options: dict[str, Any] = {"mode": "a", "consolidated": False, "zarr_format": 3}
        psf.to_dataset(name="psf").to_zarr(new, **options)
        to_stored(estimates.frames).to_zarr(new, group="estimates/calibration", **options)
        estimates.psf.to_dataset(name="psf").to_zarr(new, group="estimates/psf", **options)
        state = {
            "format": 1 if is_flat else FORMAT,
            "complete": False,
            "recipe": setup.recipe,
            "tile": tiling.tile,
            "metadata": setup.stack.metadata.to_json(),
            "ledgers": {name: ledger.as_json() for name, ledger in estimates.ledgers.items()},
        }
        zarr.open_group(new).update_attributes({"unsmear": state | _makers(setup, tiling)})
        _flush(new)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.exists():
            self.path.rename(old)
        new.rename(self.path)
        remove(old)

    def take_over(self, setup: Setup, tiling: Tiling) -> list[Level]:
        """Become the one run that may write tiles, and give the levels to write them to."""
        run = uuid4().hex
        (self.path / UNFINISHED).write_text(run)
        grid = Tiling(tiling.shape, tiling.tile, axes=tiling.axes)
        finest = Level(self.path.absolute(), run, setup.sizes["c"], setup.stack.dtype.name, grid)
        levels = finest.with_coarser(setup.stack.metadata.plane_ratio if "z" in grid.axes else None)
        state, makers = read_state(self.path) or {}, _makers(setup, tiling)
        if any(state.get(key) != value for key, value in makers.items()):
            journal.notice("The tiles of another version of unsmear are restored again.")
            for name in [FINDINGS, *(level.name for level in levels)]:
                remove(self.path / name)
            zarr.open_group(self.path).update_attributes({"unsmear": state | makers})
        return levels

    def flush(self) -> None:
        """Get every chunk onto the disk, as must be done before `finish`."""
        _flush(self.path)

    def finish(self, levels: list[Level], metadata: Metadata, record: dict[str, Any]) -> None:
        """Let readers see the picture."""
        for level in reversed(levels):
            level.publish()
        state = (read_state(self.path) or {}) | {"complete": True, "record": record}
        del state["ledgers"]
        attributes = {"unsmear": state, "ome": describe(levels, metadata)}
        zarr.open_group(self.path).update_attributes(attributes)
        remove(self.path / FINDINGS)
        (self.path / UNFINISHED).unlink()

    def discard(self) -> None:
        """Remove the store; a kill on the way leaves nothing that could be resumed."""
        remove(self.spare / "old")
        remove(self.path.rename(self.spare / "old"))

    def bytes_written(self) -> int:
        return sum(file.stat().st_size for file in self.path.rglob("*"))

    def _load(self, name: str) -> xr.Dataset:
        group = f"estimates/{name}"
        return xr.load_dataset(self.path, engine="zarr", group=group, consolidated=False)


def open_finished(path: Path) -> xr.Dataset:
    """Open a finished store lazily, in the form that `restore` returns."""
    state = finished_state(path)
    dataset = xr.open_zarr(path, consolidated=False)
    metadata = Metadata.from_json(state["metadata"])
    if "kernel" not in dataset.dims:
        return with_coordinates(dataset, metadata, state["record"])
    image = dataset["image"].transpose(..., "c", "y", "x")
    pixels, psf = image.data.reshape(-1, *image.shape[-2:]), dataset["psf"].rename(kernel="c")
    return as_dataset(pixels, psf.load(), metadata, state["record"])


def _makers(setup: Setup, tiling: Tiling) -> dict[str, Any]:
    """What shapes a tile beside the recipe, and may differ in another version."""
    final_pass = json.loads(json.dumps(setup.graph.result.as_table()))
    makers = {"version": __version__, "final_pass": final_pass, "halo": tiling.halo}
    return makers | ({"halo_planes": tiling.halo_planes} if tiling.halo_planes else {})


def _change(state: dict[str, Any], setup: Setup) -> str | None:
    side = setup.job.tile
    if side and state["tile"][-2:] != [min(side, length) for length in setup.shape[1:]]:
        return "another --tile"
    return setup.change_from(state["recipe"])


def _flush(folder: Path) -> None:
    """Sync all files, and drop those that a killed writer left half done."""
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    # These threads only wait, and a disk commits together what it is asked for together.
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        while some := list(islice(files, 64 * _SYNCS_AT_ONCE)):
            list(pool.map(_flush_file, some))


def _flush_file(file: Path) -> None:
    if file.suffix == ".partial":
        file.unlink(missing_ok=True)
    else:
        with file.open("r+b") as opened:
            os.fsync(opened.fileno())
