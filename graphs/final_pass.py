"""The second phase of a run: one Dask task per tile, which reads, restores and writes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ..stages.model import Array, Frames, Psfs, Source
from ..stages.model.frames import sample_range
from ..stages.model.validity import ABSENT, states_of
from ..stages.operators.arrays import folded
from .findings import Findings, map_cell
from .graph import Node
from .tasks import Account, Executor, Ledger, Progress, accounted
from .tiling import Index, Region, Tiling

_PLACES = {"t": "time point", "z": "layer", "y": "row", "x": "column"}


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
    sink: Sink | None = None
    """Without one, the tiles go back to the caller."""
    dtype: np.dtype[Any] | None = None
    """The result's sample type, if it is not the first frame's."""
    each: Sequence[tuple[Frames, Psfs]] = ()
    """Of a time-lapse whose blur was found for each time point."""

    def restore(self, index: Index) -> tuple[Array, Findings]:
        """One tile on the tiling's `dims`, in the result's sample type."""
        tiling = self.tiling
        region, outer = tiling.region(index), tiling.window(index)
        frames, psf = self._at(tiling.along("t", region))
        planes = tiling.along("z", outer) if frames.inputs.volumes else None
        window = frames.window(outer[-2], outer[-1], psf["frame"].values, planes)
        image = self.node.stage.run(
            {"frames": window, "psf": psf}, self.node.settings, frames.inputs
        )
        inner = tiling.within_window(index)[1 - image.ndim :]
        restored = folded(image.values[:, *inner])
        if not np.isfinite(restored).all():
            raise FloatingPointError("the result is not finite")
        valid = dict(zip(window["frame"].values, window["valid"].values, strict=True))
        frames = frames.slab(planes and tiling.along("z", region))
        findings, absent, first = self._left_out(frames, valid, region[-2:], inner)
        pixels, findings.cut_off, findings.light_lost = frames.to_samples(
            np.where(absent, 0, restored) if absent.any() else restored, self.dtype
        )
        _step_off(pixels, frames.inputs.stated.no_data)
        if absent.any():
            np.copyto(pixels, _converted(first, pixels.dtype), where=absent)
        if frames.inputs.alphas and (alpha := frames.inputs.alphas[0]):
            pixels = np.concatenate([pixels, _carried(alpha, region[-2:], pixels.dtype)])
        return tiling.on_dims(pixels, region), findings

    def _at(self, times: slice | None) -> tuple[Frames, Psfs]:
        if times is None:
            return self.frames, self.psf
        if self.each:
            return self.each[int(times.start)]
        return replace(self.frames, inputs=self.frames.inputs.at(times.start)), self.psf

    def _left_out(
        self, frames: Frames, valid: dict[int, Array], box: Region, inner: Region
    ) -> tuple[Findings, Array, Array]:
        """The findings, where no frame has data, and the first frame's samples for those places."""
        findings, absent, first = Findings(), np.zeros((1, 1, 1), bool), np.zeros(())
        for frame, seen in valid.items():
            sides = frames.inputs.sources[frame].shape[1:]
            rows, columns = (
                slice(min(s.start, n), min(s.stop, n)) for s, n in zip(box, sides, strict=True)
            )
            if not seen.all() and rows.stop > rows.start and columns.stop > columns.start:
                samples, states = states_of(frames.inputs, frames.recording, frame, (rows, columns))
                findings.note(states, box, map_cell(self.tiling.shape[-2:]))
                if frame == 0:
                    unseen = ~np.any([folded(each[:, *inner]) for each in valid.values()], 0)
                    absent, first = (states == ABSENT) & unseen, samples
        return findings, absent, first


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
    middle = tuple(count // 2 for count in final.tiling.grid)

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


def _run_tile(final: FinalPass, *index: int) -> _Tile:
    if final.sink and final.sink.holds(index):
        return _Tile(index, final.sink.findings(index))
    place = ", ".join(f"{_PLACES[a]} {i}" for a, i in zip(final.tiling.axes, index, strict=True))
    with accounted(final.node, f" on the tile in {place}") as account:
        pixels, findings = final.restore(index)
    if final.sink is None:
        return _Tile(index, findings, account, pixels)
    final.sink.write(index, pixels, findings)
    return _Tile(index, findings, account)


def _step_off(pixels: Array, no_data: float | None) -> None:
    """A pixel that was recorded must not be restored to the value that marks missing ones."""
    if no_data is not None and pixels.dtype.kind != "f" and (marked := pixels == no_data).any():
        pixels[marked] = no_data - 1 if no_data > 0 else no_data + 1


def _carried(alpha: Source, box: Region, dtype: np.dtype[Any]) -> Array:
    """Opacity is not restored, but it follows the sample type."""
    opacity = alpha.read(*box)
    if opacity.dtype != dtype:
        opacity = opacity * (_opaque(dtype) / _opaque(opacity.dtype))
    return _converted(opacity, dtype)


def _converted(samples: Array, dtype: np.dtype[Any]) -> Array:
    if samples.dtype == dtype:
        return samples
    held = samples.astype(float).clip(*sample_range(dtype))
    return np.asarray(held if dtype.kind == "f" else np.nan_to_num(held).round(), dtype)


def _opaque(dtype: np.dtype[Any]) -> float:
    return 1 if dtype.kind == "f" else sample_range(dtype)[1]
