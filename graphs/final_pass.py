"""The second phase of a run: one Dask task per tile, which reads, restores and writes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, Protocol
from uuid import uuid4

import numpy as np
from dask.task_spec import Task

from ..stages.model import Array, Frames, Image, Psfs, Source, Window
from ..stages.model.channels import select_channels
from ..stages.model.frames import sample_range
from ..stages.model.psfs import blurs
from ..stages.model.validity import ABSENT, states_of
from ..stages.operators.arrays import Shape
from ..stages.operators.boxes import Box, overlap, relative
from .graph import Node
from .statistics import TileStats, map_cell
from .tasks import Executor, Progress, TableLog, TaskLog, logged
from .tiling import Index, Tiling

_PLACES = {"t": "time point", "z": "layer", "y": "row", "x": "column"}
Write = Callable[[Index, Array], None]


class Sink(Protocol):
    """Where the tasks write their tiles. It is sent to the workers."""

    @property
    def group(self) -> Shape:
        """The tiles along each axis of a block, which is one file and so has one task."""

    def kept(self, block: Index) -> TileStats | None:
        """The statistics of a block that an earlier run left there, intact."""

    def writing(self, block: Index, stats: TileStats) -> AbstractContextManager[Write]:
        """Yields a function that takes the block's tiles, and stores them with `stats`."""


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
    """The estimates of each time point, if they differ."""
    copies: bool = False
    """At a strength of 0 the first frame's samples are copied, bad pixels and all."""
    crop: Box | None = None
    """The rows and columns that the result shows, if not all. The strength is mapped there."""
    inspect: Callable[[Box, Window, Image], None] | None = None
    """Is shown each tile's box, window and result, in the task that restores it."""

    @property
    def group(self) -> Shape:
        return self.sink.group if self.sink else (1,) * len(self.tiling.shape)

    def restore(self, index: Index) -> tuple[Array, TileStats]:
        """One tile on the tiling's `dims`, in the result's sample type."""
        tiling, region = self.tiling, self.tiling.region(index)
        frames, psf = self.at(tiling.along("t", region))
        inputs, box, stats = frames.inputs, (region[-2], region[-1]), TileStats()
        within, planes = inputs.within, tiling.along("z", region) if inputs.planes > 1 else None
        part = None if self.copies else overlap(box, within.box) if within else box
        weights = within.weights(part) if within and part else np.ones((1, 1), np.float32)
        channels = [c for c in range(frames.shape[0]) if c not in inputs.copied]
        if part == box and not inputs.copied and weights.min() == 1:
            pixels = self._solve(index, frames, psf, box, channels, weights, stats)
        else:
            samples = inputs.sources[0].read_planes(*box, planes)
            pixels = _converted(samples, self.dtype or samples.dtype).copy()
            low, high = sample_range(pixels.dtype)
            cut_off = np.isfinite(samples) & ((samples < low) | (samples > high))
            if part and weights.any():
                solved = self._solve(index, frames, psf, part, channels, weights, stats)
                place = slice(None), channels, *relative(part, box)
                pixels[place] = _mixed(solved, pixels[place], weights, inputs.stated.no_data)
                cut_off[place] &= weights == 0
            stats.cut_off += int(cut_off.sum())
            stats.light_lost |= bool(cut_off.any())
        if inputs.alphas and (alpha := inputs.alphas[0]):
            pixels = np.concatenate([pixels, _opacity(alpha, box, pixels.dtype)], 1)
        return tiling.on_dims(pixels, region), stats

    def at(self, times: slice | None) -> tuple[Frames, Psfs]:
        """The frames and PSFs of one time point; `times` is None if there is no such axis."""
        if times is None:
            return self.frames, self.psf
        if self.each:
            return self.each[int(times.start)]
        return replace(self.frames, inputs=self.frames.inputs.isel(t=times)), self.psf

    def _solve(
        self,
        index: Index,
        frames: Frames,
        psf: Psfs,
        box: Box,
        channels: list[int],
        weights: Array,
        stats: TileStats,
    ) -> Array:
        """Run the stage for a box in a tile, and give the samples (z, c, y, x) of `channels`."""
        tiling, inputs = self.tiling, frames.inputs
        region, haloed, in_3d = tiling.region(index), tiling.window(index), inputs.planes > 1
        outer = haloed[-2], haloed[-1]
        if inputs.within:  # what lies beyond its rectangle has another blur
            outer = overlap(outer, inputs.within.box) or outer
        planes = tiling.along("z", haloed) if in_3d else None
        window = frames.window(*outer, psf["frame"].values, planes)
        inner = *tiling.within_window(index)[-3:-2][: int(in_3d)], *relative(box, outer)
        seen = [_by_plane(valid[:, *inner]) for valid in window["valid"].values]
        incomplete = window["frame"].values[[not valid.all() for valid in seen]]
        if inputs.copied:
            window = select_channels(window, channels)
            psf = psf.isel(c=np.mod(channels, psf.sizes["c"]))
        image = self.node.stage.run({"frames": window, "psf": psf}, self.node.settings, inputs)
        if self.inspect:
            self.inspect(box, window, image)
        restored = _by_plane(image.values[:, *inner])
        if not np.isfinite(restored).all():
            raise FloatingPointError("the result is not finite")
        strength = weights * _strength_of(image, window, psf)[inner[-2:]]
        self._map(strength, box, prod(s.stop - s.start for s in region[:-2]), stats)

        planes = tiling.along("z", region) if in_3d else None
        absent, first = self._count_bad_pixels(frames, incomplete, box, planes, stats)
        if absent.any():  # a pixel stays absent unless another frame has it
            absent = (absent & ~np.any(seen, 0))[:, channels]
        unused = absent | (weights == 0)
        pixels, stats.cut_off, stats.light_lost = frames.to_samples(
            np.where(unused, 0, restored) if unused.any() else restored, self.dtype, channels
        )
        _avoid_no_data(pixels, inputs.stated.no_data)
        if absent.any():
            np.copyto(pixels, _converted(first[:, channels], pixels.dtype), where=absent)
        return pixels

    def _map(self, strength: Array, box: Box, planes: int, stats: TileStats) -> None:
        """Enter the strength (y, x) of a box in the map of the result."""
        shown = self.crop or (self.tiling.whole[-2], self.tiling.whole[-1])
        if part := overlap(box, shown):
            cell = map_cell(tuple(span.stop - span.start for span in shown))
            stats.sum_strength(strength[relative(part, box)], relative(part, shown), cell, planes)

    def _count_bad_pixels(
        self, frames: Frames, numbers: Array, box: Box, planes: slice | None, stats: TileStats
    ) -> tuple[Array, Array]:
        """Count them in these frames. Give where the first frame has no data, and its samples."""
        absent, first = np.zeros((1, 1, 1), bool), np.zeros(())
        for frame in numbers:
            _, rows, columns = frames.inputs.sources[frame].shape
            if own := overlap(box, (slice(0, rows), slice(0, columns))):
                found = states_of(frames.inputs, frames.recording, frame, own, planes)
                by_plane = zip(*(np.broadcast_arrays(*plane) for plane in found), strict=True)
                samples, states = map(np.stack, by_plane)
                stats.count_states(states.max(0), box, map_cell(self.tiling.shape))
                if frame == 0:
                    absent, first = states == ABSENT, samples
        return absent, first


@dataclass
class _Block:
    index: Index
    stats: TileStats
    task_logs: dict[Index, TaskLog] = field(default_factory=dict)
    """One for each tile that was restored now, and not kept from an earlier run."""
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
) -> tuple[TableLog, TileStats]:
    """Restore the tiles that the sink lacks; without a sink, hand each to `collect`.

    `only` has the blocks to look at, if not all.
    """
    log, stats, tiling = TableLog(), TileStats(), final.tiling
    middle = tuple(count // 2 for count in tiling.grid)
    if only and not final.sink:
        middle = only[len(only) // 2]

    def receive(block: _Block) -> None:
        stats.add(block.stats)
        for index in tiling.tiles_in(block.index, final.group):
            if task_log := block.task_logs.get(index):
                log.add(task_log)
            if task_log and index == middle:
                log.keep_choices([task_log.journal])
            if collect:
                collect(index, block.pixels[index])
            progress.advance(final.node.name)

    some = only and sum(1 for block in only for _ in tiling.tiles_in(block, final.group))
    progress.expect(final.node.name, some or len(tiling))
    executor.stream(tile_tasks(final, executor.share(final), only), receive)
    return log, stats


def _run_block(final: FinalPass, *block: int) -> _Block:
    sink, done = final.sink, _Block(block, TileStats())
    if sink and (stats := sink.kept(block)):
        return _Block(block, stats)
    with sink.writing(block, done.stats) if sink else nullcontext(done.pixels.__setitem__) as write:
        for index in final.tiling.tiles_in(block, final.group):
            places = zip(final.tiling.axes, index, strict=True)
            place = ", ".join(f"{_PLACES[axis]} {number}" for axis, number in places)
            with logged(final.node, f" on the tile in {place}") as done.task_logs[index]:
                pixels, stats = final.restore(index)
            done.stats.add(stats)
            write(index, pixels)
            del pixels  # before the next tile needs the memory
    return done


def _by_plane(pixels: Array) -> Array:
    """A window's (c, y, x) or (c, z, y, x) in a source's order, (z, c, y, x)."""
    return pixels.swapaxes(0, 1) if pixels.ndim == 4 else pixels[None]


def _strength_of(image: Image, window: Window, psf: Psfs) -> Array:
    """(y, x): the strength that the stage states, or else the PSFs'. Denoising alone has none."""
    if "strength" in image.coords:
        stated = image["strength"].values
        return np.asarray(stated.reshape(-1, *stated.shape[-2:]).mean(0).clip(0, 1))
    return np.broadcast_to(np.mean(window["strength"].values * blurs(psf)), image.shape[-2:])


def _mixed(restored: Array, samples: Array, weights: Array, no_data: float | None) -> Array:
    """The weighted mean of two arrays of one type. It is exact where a weight is 0 or 1."""
    has_data = np.isfinite(samples) & (samples != no_data)
    mean = weights * restored.astype(float) + (1 - weights) * np.where(has_data, samples, restored)
    mixed = np.where(has_data & (weights < 1), _converted(mean, samples.dtype), restored)
    if no_data is not None:
        np.copyto(mixed, restored, where=mixed == no_data)
    return np.where(weights > 0, mixed, samples)


def _avoid_no_data(pixels: Array, no_data: float | None) -> None:
    """A pixel that was recorded must not be restored to the value that marks missing ones."""
    if no_data is not None and pixels.dtype.kind != "f" and (marked := pixels == no_data).any():
        pixels[marked] = no_data - 1 if no_data > 0 else no_data + 1


def _opacity(alpha: Source, box: Box, dtype: np.dtype[Any]) -> Array:
    """The alpha channel, which is only rescaled to the sample type."""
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
