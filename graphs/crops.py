"""Part of a result, from the very tiles that a whole run would restore there."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from ..stages import journal
from ..stages.model import Array
from ..stages.operators.boxes import Box
from .final_pass import FinalPass, run_final_pass
from .statistics import TileStats
from .tasks import Executor, Progress, TableLog
from .tiling import Index, Region, Tiling


@dataclass(frozen=True)
class _Restored(FinalPass):
    """A pass that only hands out pixels which are restored already."""

    pixels: Any = None
    log: TableLog = field(default_factory=TableLog)
    stats: TileStats = field(default_factory=TileStats)

    def restore(self, index: Index) -> tuple[Array, TileStats]:
        for name, value in self.log.choices.items():
            journal.choose(name, value)
        for message in self.log.notices:
            journal.notice(message)
        for message in self.log.warnings:
            journal.warn(message)
        pixels = self.pixels[self.tiling.selection(self.tiling.region(index))]
        return pixels, TileStats() if any(index) else self.stats


def restore_crop(crop: FinalPass, box: Box, executor: Executor, progress: Progress) -> FinalPass:
    """Restore the tiles under `box`, and give a pass that hands out their pixels in it.

    `crop` has the whole run's tile and halo, but the shape of `box`.
    """
    shape = *crop.tiling.shape[:-2], *crop.frames.shape[1:]
    whole, wanted = replace(crop.tiling, shape=shape), (*crop.tiling.whole[:-2], *box)
    spans = zip(wanted, whole.tile, strict=True)
    tiles = list(product(*(range(s.start // side, (s.stop - 1) // side + 1) for s, side in spans)))
    assembled: list[Array] = []

    def collect(index: Index, tile: Array) -> None:
        if not assembled:
            channels = tile.shape[whole.dims.index("c")]
            assembled.append(np.empty(whole.with_channels(crop.tiling.shape, channels), tile.dtype))
        own = whole.region(index)
        assembled[0][_shared(whole, own, wanted)] = tile[_shared(whole, wanted, own)]

    final = replace(crop, tiling=whole, sink=None, crop=box)
    log, stats = run_final_pass(final, executor, progress, collect, tiles)
    members: dict[str, Any] = vars(crop) | {"pixels": assembled[0], "log": log}
    return _Restored(**members, stats=replace(stats, cells=[]))


def _shared(tiling: Tiling, part: Region, frame: Region) -> Region:
    """What two regions share, counted from the corner of the second."""
    return tiling.selection(
        tuple(
            slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start)
            for a, b in zip(part, frame, strict=True)
        )
    )
