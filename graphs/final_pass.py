"""The second phase of a run: one Dask task per tile, which reads, restores and writes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ..stages.model import Array, Frames, Psfs, Source
from .graph import Node
from .tasks import Account, Executor, Ledger, Progress, accounted
from .tiling import Index, Tiling


class Sink(Protocol):
    """Where the tasks themselves put their tiles. It pickles."""

    def holds(self, index: Index) -> bool:
        """Whether an earlier run left this tile there, intact."""

    def write(self, index: Index, pixels: Array) -> None: ...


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

    def restore(self, index: Index) -> Array:
        """One tile (c, y, x) in the first frame's sample type."""
        window = self.frames.window(*self.tiling.window(index), self.psf["frame"].values)
        ports = {"frames": window, "psf": self.psf}
        image = self.node.stage.run(ports, self.node.settings, self.frames.inputs)
        restored = image.values[:, *self.tiling.within_window(index)]
        if not np.isfinite(restored).all():
            raise FloatingPointError("the result is not finite")
        pixels = self.frames.to_samples(restored)
        if self.alpha is None:
            return pixels
        alpha = self.alpha.read(*self.tiling.region(index))
        return np.concatenate([pixels, alpha.astype(pixels.dtype)])


@dataclass(frozen=True)
class _Tile:
    index: Index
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
) -> Ledger:
    """Restore the tiles that the sink lacks; without a sink, hand each to `collect`."""
    ledger = Ledger()
    middle = final.tiling.grid[0] // 2, final.tiling.grid[1] // 2

    def receive(tile: _Tile) -> None:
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
    return ledger


def _run_tile(final: FinalPass, row: int, column: int) -> _Tile:
    index = row, column
    if final.sink and final.sink.holds(index):
        return _Tile(index)
    with accounted(final.node, f" on the tile in row {row}, column {column}") as account:
        pixels = final.restore(index)
    if final.sink is None:
        return _Tile(index, account, pixels)
    final.sink.write(index, pixels)
    return _Tile(index, account)
