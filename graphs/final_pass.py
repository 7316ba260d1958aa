"""The second phase of a run: one Dask task per tile, which reads, restores and writes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ..stages.model import Array, Frames, Psfs, Source
from ..stages.model.frames import sample_range
from ..stages.model.validity import ABSENT, states_of
from ..stages.operators.arrays import Shape
from .findings import Findings, map_cell
from .graph import Node
from .tasks import Account, Executor, Ledger, Progress, accounted
from .tiling import Index, Region, Tiling

_PLACES = {"t": "time point", "z": "layer", "y": "row", "x": "column"}
Write = Callable[[Index, Array], None]


class Sink(Protocol):
    """Where the tasks themselves put their tiles. It pickles."""

    @property
    def group(self) -> Shape:
        """The tiles along each axis of a block, which is one file and so has one task."""

    def kept(self, block: Index) -> Findings | None:
        """The findings of a block that an earlier run left there, intact."""

    def writing(self, block: Index, findings: Findings) -> AbstractContextManager[Write]:
        """Takes the block's tiles one by one. At the end it keeps them, with `findings`."""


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
    copies: bool = False
    """At a strength of 0 the first frame's samples are copied, bad pixels and all."""

    @property
    def group(self) -> Shape:
        return self.sink.group if self.sink else (1,) * len(self.tiling.shape)

    def restore(self, index: Index) -> tuple[Array, Findings]:
        """One tile on the tiling's `dims`, in the result's sample type."""
        tiling = self.tiling
        region = tiling.region(index)
        frames, psf = self._at(tiling.along("t", region))
        if self.copies:
            planes = tiling.along("z", region) if frames.inputs.planes > 1 else None
            samples = frames.inputs.sources[0].read_planes(region[-2], region[-1], planes)
            pixels = _converted(samples, samples.dtype if self.dtype is None else self.dtype)
            findings = Findings()
        else:
            pixels, findings = self._solved(index, frames, psf)
        if frames.inputs.alphas and (alpha := frames.inputs.alphas[0]):
            pixels = np.concatenate([pixels, _carried(alpha, region[-2:], pixels.dtype)], 1)
        return tiling.on_dims(pixels, region), findings

    def _solved(self, index: Index, frames: Frames, psf: Psfs) -> tuple[Array, Findings]:
        tiling = self.tiling
        region, outer = tiling.region(index), tiling.window(index)
        planes = tiling.along("z", outer) if frames.inputs.planes > 1 else None
        window = frames.window(outer[-2], outer[-1], psf["frame"].values, planes)
        image = self.node.stage.run(
            {"frames": window, "psf": psf}, self.node.settings, frames.inputs
        )
        inner = tiling.within_window(index)[1 - image.ndim :]
        restored = _by_plane(image.values[:, *inner])
        if not np.isfinite(restored).all():
            raise FloatingPointError("the result is not finite")
        valid = dict(zip(window["frame"].values, window["valid"].values, strict=True))
        planes = planes and tiling.along("z", region)
        findings, absent, first = self._left_out(frames, valid, region[-2:], planes, inner)
        pixels, findings.cut_off, findings.light_lost = frames.to_samples(
            np.where(absent, 0, restored) if absent.any() else restored, self.dtype
        )
        _step_off(pixels, frames.inputs.stated.no_data)
        if absent.any():
            np.copyto(pixels, _converted(first, pixels.dtype), where=absent)
        return pixels, findings

    def _at(self, times: slice | None) -> tuple[Frames, Psfs]:
        if times is None:
            return self.frames, self.psf
        if self.each:
            return self.each[int(times.start)]
        return replace(self.frames, inputs=self.frames.inputs.isel(t=times)), self.psf

    def _left_out(
        self,
        frames: Frames,
        valid: dict[int, Array],
        box: Region,
        planes: slice | None,
        inner: Region,
    ) -> tuple[Findings, Array, Array]:
        """The findings, where no frame has data, and the first frame's samples for those places."""
        findings, absent, first = Findings(), np.zeros((1, 1, 1), bool), np.zeros(())
        for frame, seen in valid.items():
            sides = frames.inputs.sources[frame].shape[1:]
            rows, columns = (
                slice(min(s.start, n), min(s.stop, n)) for s, n in zip(box, sides, strict=True)
            )
            if not seen.all() and rows.stop > rows.start and columns.stop > columns.start:
                found = states_of(frames.inputs, frames.recording, frame, (rows, columns), planes)
                by_plane = zip(*(np.broadcast_arrays(*plane) for plane in found), strict=True)
                samples, states = map(np.stack, by_plane)
                findings.note(states.max(0), box, map_cell(self.tiling.shape[-2:]))
                if frame == 0:
                    unseen = ~np.any([_by_plane(each[:, *inner]) for each in valid.values()], 0)
                    absent, first = (states == ABSENT) & unseen, samples
        return findings, absent, first


@dataclass
class _Block:
    index: Index
    findings: Findings
    accounts: dict[Index, Account] = field(default_factory=dict)
    """Of the tiles that were restored now."""
    pixels: dict[Index, Array] = field(default_factory=dict)


def tile_tasks(
    final: FinalPass, handle: Any, only: Iterable[Index] | None = None
) -> Iterator[Task]:
    """A task for each block of tiles; `handle` stands for `final` in them."""
    name = f"{final.node.stage.name}-{uuid4().hex}"
    blocks = final.tiling.in_blocks(final.group) if only is None else only
    return (Task((name, *block), _run_block, handle, *block) for block in blocks)


def run_final_pass(
    final: FinalPass,
    executor: Executor,
    progress: Progress,
    collect: Write | None = None,
    only: Sequence[Index] | None = None,
) -> tuple[Ledger, Findings]:
    """Restore the tiles that the sink lacks; without a sink, hand each to `collect`.

    `only` has the blocks to look at, if not all.
    """
    ledger, findings, tiling = Ledger(), Findings(), final.tiling
    middle = tuple(count // 2 for count in tiling.grid)
    if only and not final.sink:
        middle = only[len(only) // 2]

    def receive(block: _Block) -> None:
        findings.add(block.findings)
        for index in tiling.tiles_in(block.index, final.group):
            if account := block.accounts.get(index):
                ledger.add(account)
            if account and index == middle:
                ledger.keep_findings([account.journal])
            if collect:
                collect(index, block.pixels[index])
            progress.advance(final.node.name)

    some = only and sum(1 for block in only for _ in tiling.tiles_in(block, final.group))
    progress.expect(final.node.name, some or len(tiling))
    executor.stream(tile_tasks(final, executor.share(final), only), receive)
    return ledger, findings


def _run_block(final: FinalPass, *block: int) -> _Block:
    sink, done = final.sink, _Block(block, Findings())
    if sink and (findings := sink.kept(block)):
        return _Block(block, findings)
    with (
        sink.writing(block, done.findings)
        if sink
        else nullcontext(done.pixels.__setitem__) as write
    ):
        for index in final.tiling.tiles_in(block, final.group):
            places = zip(final.tiling.axes, index, strict=True)
            place = ", ".join(f"{_PLACES[axis]} {number}" for axis, number in places)
            with accounted(final.node, f" on the tile in {place}") as done.accounts[index]:
                pixels, findings = final.restore(index)
            done.findings.add(findings)
            write(index, pixels)
            del pixels  # before the next tile needs the memory
    return done


def _by_plane(pixels: Array) -> Array:
    """A window's (c, y, x) or (c, z, y, x) in a source's order, (z, c, y, x)."""
    return pixels.swapaxes(0, 1) if pixels.ndim == 4 else pixels[None]


def _step_off(pixels: Array, no_data: float | None) -> None:
    """A pixel that was recorded must not be restored to the value that marks missing ones."""
    if no_data is not None and pixels.dtype.kind != "f" and (marked := pixels == no_data).any():
        pixels[marked] = no_data - 1 if no_data > 0 else no_data + 1


def _carried(alpha: Source, box: Region, dtype: np.dtype[Any]) -> Array:
    """Opacity is not restored, but it follows the sample type."""
    opacity = alpha.read(*box)[None]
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
