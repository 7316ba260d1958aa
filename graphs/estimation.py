"""The first phase of a run: every table but the result, as waves of Dask tasks.

How many patches a table gives is known only once it has run. So each wave holds all the tables
whose tasks can be counted, and its results stay on the workers for the next.
"""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import Task
from dask.typing import Key

from ..stages.errors import InputError
from ..stages.model import Frames, Inputs, Psfs
from ..stages.model.ports import PATCHES, PSFS, moved
from ..stages.model.psf_estimate import PsfEstimate, as_psfs
from ..stages.operators.warp import recentred
from ..stages.released import error_into_recording
from .graph import Graph, Node
from .tasks import Executor, Progress, TableLog, TaskLog, logged

ESTIMATION = "estimation"
"""The label under which the progress counts this phase's tables."""
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


@dataclass(frozen=True)
class Estimates:
    """What the final pass needs. Apart from the inputs, it is small and can be stored."""

    frames: Frames
    psf: Psfs
    logs: dict[str, TableLog]
    each: tuple[tuple[Frames, Psfs], ...] = ()
    """The estimates of each time point, if any; `frames` and `psf` then have the widest halo."""


@dataclass(frozen=True)
class _Outcome:
    value: Any
    task_logs: list[TaskLog]


def estimate(graph: Graph, inputs: Inputs, executor: Executor, progress: Progress) -> Estimates:
    """Run the tables that feed the final pass."""
    waves = _Waves(graph, executor, progress, executor.share(inputs.selected()))
    progress.expect(ESTIMATION, len(waves.waiting))
    while waves.waiting:
        waves.run_next()
    feeders = graph.result.inputs
    found: list[Any] = []
    held = waves.held[feeders["frames"]], waves.held[feeders["psf"]]
    task = Task(f"estimates-{waves.token}", _without_pixels, *held)
    executor.run([task], {task.key: found.extend})
    calibration, psf = found
    if psf is None:
        raise InputError(f"[{feeders['psf']}] found nothing to estimate the blur on.")
    frames = Frames.calibrated(inputs, calibration)
    if inputs.within:  # the stages counted from the corner of its rectangle
        corner = [span.start for span in inputs.within.box]
        transforms = recentred(frames.transforms, *corner)
        frames, psf = replace(frames, transforms=transforms), moved(psf, *corner)
    # Given PSFs know nothing of the frames that were left out since.
    psf = psf.isel(frame=np.isin(psf["frame"], frames.usable)).transpose(
        *PSFS.dims[:3], ..., *PSFS.dims[3:]
    )
    return Estimates(*error_into_recording(frames, psf), waves.logs)


def pack(estimates: Estimates) -> bytes:
    """Estimates as bytes, to send or to cache. They hold no pixels; reading them runs no code."""
    arrays: dict[str, Any] = {}

    def as_reference(array: Any) -> dict[str, str]:
        name = str(len(arrays))
        arrays[name] = array
        return {"array": name}

    outline = {
        "calibration": estimates.frames.calibration().to_dict("array"),
        "psf": estimates.psf.to_dict("array"),
        "ledgers": {name: log.as_json() for name, log in estimates.logs.items()},
    }
    text, stream = json.dumps(outline, default=as_reference), io.BytesIO()
    np.savez(stream, outline=np.frombuffer(text.encode(), np.uint8), **arrays)
    return stream.getvalue()


def unpack(packed: bytes, inputs: Inputs) -> Estimates:
    with np.load(io.BytesIO(packed)) as arrays:
        outline = json.loads(
            arrays["outline"].tobytes(),
            object_hook=lambda found: (
                arrays[found["array"]][()] if set(found) == {"array"} else found
            ),
        )
    return Estimates(
        Frames.calibrated(inputs, xr.Dataset.from_dict(outline["calibration"])),
        xr.DataArray.from_dict(outline["psf"]),
        {name: TableLog(**log) for name, log in outline["ledgers"].items()},
    )


class _Waves:
    """Runs the tables wave by wave. `held` has handles to results, and `patches` their counts."""

    def __init__(self, graph: Graph, executor: Executor, progress: Progress, inputs: Any) -> None:
        self.executor, self.progress, self.inputs = executor, progress, inputs
        self.result, self.waiting = graph.result, list(graph.nodes[:-1])
        self.token = uuid4().hex
        self.held: dict[str, Any] = {}
        self.patches: dict[str, int | None] = {}
        self.logs = {node.name: TableLog() for node in self.waiting}

    def run_next(self) -> None:
        tasks: list[Task] = []
        outcomes: dict[str, Key] = {}
        receive = {}
        wanted, possible = self._demand()
        for node in [node for node in self.waiting if node.name not in possible]:
            self.waiting.remove(node)
            self.progress.advance(ESTIMATION)
        for node in [node for node in self.waiting if node.name in wanted]:
            available = self.patches if node.stage.per_patch else self.held
            if self._runs(node) is None or not all(f in available for f in self._feeders(node)):
                continue
            own = self._tasks_of(node)
            outcomes[node.name], self.held[node.name] = own[-1].key, own[-1].ref()
            summary = Task((f"record-{self.token}", node.name), _summarise, own[-1].ref())
            receive[summary.key] = partial(self._note, node)
            tasks += [*own, summary]
            self.waiting.remove(node)
        needed = {name for node in [*self.waiting, self.result] for name in node.needs}
        keep = {name: key for name, key in outcomes.items() if name in needed}
        handles = self.executor.run(tasks, receive, list(keep.values()))
        self.held = {name: handle for name, handle in self.held.items() if name in needed}
        self.held.update(zip(keep, handles, strict=True))

    def _runs(self, node: Node) -> bool | None:
        """Whether a table's branch is taken; None until that is known."""
        tests = [(key, node.branch[key]) for key in ("when", "unless") if key in node.branch]
        if any(table not in self.patches for _, table in tests):
            return None
        return all((self.patches[table] != 0) == (key == "when") for key, table in tests)

    def _feeders(self, node: Node) -> list[str]:
        """The tables that a table is sure to wait for."""
        if runs := self._runs(node):
            return list(node.inputs.values())
        keys = ["when", "unless"] if runs is None else ["otherwise"]
        return [node.branch[key] for key in keys if key in node.branch]

    def _demand(self) -> tuple[set[str], set[str]]:
        """The tables that the result surely needs, and those that it still may."""
        wanted, possible = set(self.result.needs), set(self.result.needs)
        for node in reversed(self.waiting):
            if node.name in wanted:
                wanted.update(self._feeders(node))
            if node.name in possible:
                possible.update(node.needs if self._runs(node) is None else self._feeders(node))
        return wanted, possible

    def _tasks_of(self, node: Node) -> list[Task]:
        """A table's tasks. The last one gives its outcome."""
        name = f"{node.stage.name}-{self.token}"
        if not self._runs(node):
            other = self.held.get(node.branch.get("otherwise", ""))
            return [Task((f"skip-{self.token}", node.name), _skip, other)]
        arguments = self.inputs, *(self.held[feeder] for feeder in node.inputs.values())
        # Patches set the number of tasks if there are any; each task gets a whole field of PSFs.
        cutouts = [f for port, f in node.inputs.items() if node.stage.inputs[port] is PATCHES]
        counts = [self.patches.get(feeder) for feeder in cutouts or node.inputs.values()]
        count = max(filter(None, counts), default=1) if 0 not in counts or not cutouts else 0
        if not node.stage.per_patch or count == 1:
            return [Task((name, node.name), _run, node, None, *arguments)]
        pieces = [
            Task((name, node.name, i), _run, node, (i, count), *arguments) for i in range(count)
        ]
        join = Task((f"join-{self.token}", node.name), _join, *(piece.ref() for piece in pieces))
        return [*pieces, join]

    def _note(self, node: Node, summary: tuple[int | None, list[TaskLog]]) -> None:
        self.patches[node.name], task_logs = summary
        for task_log in task_logs:
            self.logs[node.name].add(task_log)
        self.logs[node.name].keep_choices([task_log.journal for task_log in task_logs])
        self.progress.advance(ESTIMATION)


def _run(node: Node, piece: tuple[int, int] | None, inputs: Inputs, *fed: _Outcome) -> _Outcome:
    """Run a stage on its whole inputs, or on patch `piece[0]` of `piece[1]`."""
    ports = {port: outcome.value for port, outcome in zip(node.inputs, fed, strict=True)}
    if any(ports[port] is None for port in ports.keys() - node.stage.nullable_inputs):
        return _Outcome(None, [])
    if piece:
        ports = _one_patch(ports, *piece)
    with logged(node, f" on patch {piece[0]}" if piece else "") as task_log:
        value = node.stage.run(ports, node.settings, inputs)
    return _Outcome(value, [task_log])


def _skip(otherwise: _Outcome | None) -> _Outcome:
    return _Outcome(otherwise and otherwise.value, [])


def _one_patch(ports: Mapping[str, Any], index: int, count: int) -> dict[str, Any]:
    return {
        port: _patch_of(value, index) if _patches_in(value) == count else value
        for port, value in ports.items()
    }


def _patch_of(value: Any, index: int) -> Any:
    patch = as_psfs(value).isel(patch=[index])
    return value.with_psfs(patch) if isinstance(value, PsfEstimate) else patch


def _patches_in(value: Any) -> int | None:
    value = as_psfs(value)
    return value.sizes.get("patch") if isinstance(value, xr.DataArray | xr.Dataset) else None


def _join(*pieces: _Outcome) -> _Outcome:
    values = [piece.value for piece in pieces if piece.value is not None]
    task_logs = [task_log for piece in pieces for task_log in piece.task_logs]
    if not values:
        return _Outcome(None, task_logs)
    first, joined = values[0], _concatenate(list(map(as_psfs, values)))
    return _Outcome(
        first.with_psfs(joined) if isinstance(first, PsfEstimate) else joined, task_logs
    )


def _concatenate(pieces: Sequence[Labelled]) -> Labelled:
    """Join along `patch`. Smaller PSFs are padded with zeros, and the noise is averaged."""
    noises = [piece.coords["noise"] for piece in pieces if "noise" in piece.coords]
    if noises:
        pieces = [piece.drop_vars("noise", errors="ignore") for piece in pieces]
    options: dict[str, Any] = {"join": "outer", "coords": "minimal", "compat": "override"}
    if isinstance(pieces[0], xr.Dataset):
        options["data_vars"] = "minimal"
    joined = xr.concat(pieces, "patch", fill_value=0, **options)
    if noises:
        every = xr.concat(noises, "piece", fill_value=np.nan, **options)
        mean = every.mean("piece").reindex_like(joined)
        joined = joined.assign_coords(noise=mean.variable)
    return joined


def _summarise(outcome: _Outcome) -> tuple[int | None, list[TaskLog]]:
    return 0 if outcome.value is None else _patches_in(outcome.value), outcome.task_logs


def _without_pixels(frames: _Outcome, psf: _Outcome) -> tuple[xr.Dataset, Psfs | None]:
    psfs = None if psf.value is None else as_psfs(psf.value).drop_attrs(deep=False)
    return frames.value.calibration(), psfs
