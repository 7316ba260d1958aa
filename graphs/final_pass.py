"""The second phase of a run: one Dask task per tile, which reads, restores and writes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ..stages.model import Array, Frames, Psfs, Source
from ..stages.model.frames import sample_range
from ..stages.model.validity import ABSENT, states_of
from .findings import Findings, map_cell
from .graph import Node
from .tasks import Account, Executor, Ledger, Progress, accounted
from .tiling import Index, Tiling


class Sink(Protocol):
    """Where the tasks themselves put their tiles. It pickles."""

    def holds(self, index: Index) -> bool:
        """Whether an earlier run left this tile there, intact."""

    def findings(self, index: Index) -> Findings:
        """Those of such a tile."""

    def write(self, index: Index, pixels: Array, findings: Findings) -> None: ...


@dataclass(frozen=True)
class FinalPass:
    """What every tile's task shares."""

    node: Node
    frames: Frames
    psf: Psfs
    tiling: Tiling
    alpha: Source | None = None
    """Carried through unchanged, as the last channel."""
    sink: Sink | None = None
    """Without one, the tiles go back to the caller."""
    dtype: np.dtype[Any] | None = None
    """The result's sample type, if it is not the first frame's."""

    def restore(self, index: Index) -> tuple[Array, Findings]:
        """One tile (c, y, x) in the result's sample type."""
        frames, inner = self.frames, self.tiling.within_window(index)
        window = frames.window(*self.tiling.window(index), self.psf["frame"].values)
        image = self.node.stage.run(
            {"frames": window, "psf": self.psf}, self.node.settings, frames.inputs
        )
        restored = image.values[:, *inner]
        if not np.isfinite(restored).all():
            raise FloatingPointError("the result is not finite")
        region, findings = self.tiling.region(index), Findings()
        absent, first = np.zeros((1, 1, 1), bool), np.zeros(())
        for frame, valid in zip(window["frame"].values, window["valid"].values, strict=True):
            sides = frames.inputs.sources[frame].shape[1:]
            rows, columns = (
                slice(min(s.start, n), min(s.stop, n)) for s, n in zip(region, sides, strict=True)
            )
            if not valid.all() and rows.stop > rows.start and columns.stop > columns.start:
                samples, states = states_of(frames.inputs, frames.recording, frame, (rows, columns))
                findings.note(states, region, map_cell(self.tiling.shape))
                if frame == 0:
                    unseen = ~window["valid"].values[:, :, *inner].any(0)
                    absent, first = (states == ABSENT) & unseen, samples
        pixels, findings.cut_off, findings.light_lost = frames.to_samples(
            np.where(absent, 0, restored) if absent.any() else restored, self.dtype
        )
        if absent.any():
            np.copyto(pixels, _converted(first, pixels.dtype), where=absent)
        if self.alpha is None:
            return pixels, findings
        alpha = self.alpha.read(*region)
        if alpha.dtype != pixels.dtype:
            alpha = alpha * (_opaque(pixels.dtype) / _opaque(alpha.dtype))
        return np.concatenate([pixels, _converted(alpha, pixels.dtype)]), findings


@dataclass(frozen=True)
class _Tile:
    index: Index
    findings: Findings
    account: Account | None = None
    pixels: Array | None = None


def tile_tasks(final: FinalPass, handle: Any) -> list[Task]:
    """The tasks of all tiles; `handle` stands for `final` in them."""
    name = f"{final.node.stage.name}-{uuid4().hex}"
    return [Task((name, *index), _run_tile, handle, *index) for index in final.tiling]


def run_final_pass(
    final: FinalPass,
    executor: Executor,
    progress: Progress,
    collect: Callable[[Index, Array], None] | None = None,
) -> tuple[Ledger, Findings]:
    """Restore the tiles that the sink lacks; without a sink, hand each to `collect`."""
    ledger, findings = Ledger(), Findings()
    middle = final.tiling.grid[0] // 2, final.tiling.grid[1] // 2

    def receive(tile: _Tile) -> None:
        findings.add(tile.findings)
        if tile.account:
            ledger.add(tile.account)
        if tile.account and tile.index == middle:
            ledger.keep_findings([tile.account.journal])
        if collect and tile.pixels is not None:
            collect(tile.index, tile.pixels)
        progress.advance(final.node.name)

    handle = executor.share(final)
    tasks = tile_tasks(final, handle)
    progress.expect(final.node.name, len(tasks))
    executor.run(tasks, {task.key: receive for task in tasks})
    return ledger, findings


def _run_tile(final: FinalPass, row: int, column: int) -> _Tile:
    index = row, column
    if final.sink and final.sink.holds(index):
        return _Tile(index, final.sink.findings(index))
    with accounted(final.node, f" on the tile in row {row}, column {column}") as account:
        pixels, findings = final.restore(index)
    if final.sink is None:
        return _Tile(index, findings, account, pixels)
    final.sink.write(index, pixels, findings)
    return _Tile(index, findings, account)


def _converted(samples: Array, dtype: np.dtype[Any]) -> Array:
    if samples.dtype == dtype:
        return samples
    held = samples.astype(float).clip(*sample_range(dtype))
    return np.asarray(held if dtype.kind == "f" else np.nan_to_num(held).round(), dtype)


def _opaque(dtype: np.dtype[Any]) -> float:
    return 1 if dtype.kind == "f" else sample_range(dtype)[1]
