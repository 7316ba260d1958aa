"""Fitting a run into the memory and the disk at hand."""

import shutil
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np

from ...graphs.tiling import TASKS_AT_ONCE, Tiling, choose_tiling, fixed_tiling, task_bytes
from ...stages import journal
from ...stages.errors import InputError
from ...stages.model import Psfs, label_psfs
from ...stages.model.recording import Recording
from ...stages.operators.arrays import Shape
from ..executors import Capacity
from ..executors.threads import memory_at_hand
from ..inputs.setup import Setup
from ..sizes import format_bytes

PROCESS_BYTES = 220_000_000
"""Python with all libraries loaded and the compiled loops."""
ESTIMATE_BYTES = 200_000_000
"""The allowance for a task that estimates the blur, beside that for its patch's pixels."""
_PATCH_PIXELS, _BYTES_PER_PATCH_SAMPLE = 1024**2, 16
ASSEMBLED_BYTES = 256_000_000
"""A larger single file goes through a store, which keeps memory flat and can be resumed."""
ASSUMED_PSF_SIZE = 151
_TASK_RECORD_BYTES = 2_500
_SMALL_PIXELS = 16_000_000


@dataclass(frozen=True)
class Budget:
    """How one worker process spends its memory on a run."""

    tiling: Tiling
    resident: int
    """Bytes held for the whole run: cached inputs, and the result if it is assembled here."""
    per_task: int
    threads: int
    """The number of tasks that run at a time."""

    @property
    def own(self) -> int:
        """The bytes that the run adds to a process, which other runs may share."""
        return self.resident + self.threads * self.per_task

    @property
    def peak(self) -> int:
        return PROCESS_BYTES + self.own


def goes_through_store(setup: Setup, capacity: Capacity) -> bool:
    if setup.job.out is None:
        return False
    large = setup.result_bytes > min(ASSEMBLED_BYTES, capacity.memory / 8)
    return setup.job.to_store or capacity.remote or large or setup.inputs.time_points > 1


def assumed_psf(setup: Setup, size: int = ASSUMED_PSF_SIZE) -> Psfs:
    """The given PSFs, or stand-ins as large as `--psf-size`, or else as `size`."""
    if setup.inputs.psfs is not None:
        return setup.inputs.psfs
    channels, rows, columns = setup.inputs.sources[0].shape
    side = min(setup.job.psf_size or size, rows, columns)
    shape = 1, len(setup.frames.sources), 1 if setup.frames.colour else channels, side, side
    return label_psfs(np.full(shape, side**-2, np.float32))


def budget_for(
    setup: Setup,
    psf: Psfs,
    capacity: Capacity,
    tile: Shape | None = None,
    recording: Recording | None = None,
) -> Budget:
    """The final pass's budget. Short of memory, it runs fewer tasks at once, then smaller ones."""
    if setup.whole:
        whole = budget_for(setup.whole, psf, capacity, tile, recording)
        tiling = replace(whole.tiling, shape=(*whole.tiling.shape[:-2], *setup.shape[1:]))
        return replace(
            whole, tiling=tiling, resident=setup.frames.held_bytes + 2 * setup.result_bytes
        )
    channels, planes = setup.inputs.sources[0].shape[0], setup.inputs.planes
    shape = (planes, *setup.shape[1:]) if planes > 1 else setup.shape[1:]
    footprint = setup.graph.footprint(psf, channels, recording)
    resident = setup.frames.held_bytes
    if not goes_through_store(setup, capacity) and not capacity.remote:
        resident += setup.result_bytes
    # A cluster's workers fill all their threads.
    fewest = capacity.threads if capacity.remote else 1
    per_tile = 0 if capacity.remote else _TASK_RECORD_BYTES
    room = capacity.memory - PROCESS_BYTES - resident
    if tile:
        tiling = fixed_tiling(shape, tile[-len(shape) :], footprint)
    else:
        each = per_tile * setup.sizes.get("t", 1)
        tiling = choose_tiling(shape, footprint, room / fewest, each, setup.job.tile)
    per_task = task_bytes(tiling, footprint)
    if "z" in setup.sizes and planes == 1:  # its planes are restored as channels are
        tiling = tiling.repeated("z", setup.sizes["z"], setup.sizes["z"])
    if "t" in setup.sizes:
        tiling = tiling.repeated("t", setup.sizes["t"], 1)
    records = min(len(tiling), TASKS_AT_ONCE) * per_tile
    threads = min(capacity.threads, len(tiling), (room - records) // per_task)
    return Budget(tiling, resident + records, per_task, max(threads, fewest))


def estimation_budget(setup: Setup, final: Budget, capacity: Capacity) -> Budget:
    """The first phase's budget. Its tasks are large only if some table runs on patches."""
    on_patches = any(node.stage.per_patch for node in setup.graph.nodes)
    channels, rows, columns = setup.inputs.sources[0].shape
    planes = len(setup.frames.sources) * (1 if setup.frames.colour else channels)
    patch = planes * min(rows * columns, _PATCH_PIXELS) * _BYTES_PER_PATCH_SAMPLE
    per_task = ESTIMATE_BYTES + patch if on_patches else ESTIMATE_BYTES // 10
    fitting = (capacity.memory - PROCESS_BYTES - setup.frames.held_bytes) // per_task
    threads = capacity.threads if capacity.remote else min(capacity.threads, max(fitting, 1))
    return Budget(final.tiling, setup.frames.held_bytes, per_task, threads)


def is_small(setup: Setup, capacity: Capacity, memory: int) -> bool:
    """Whether a job has too few tiles to fill the cores, and surely fits in `memory`."""
    final = budget_for(setup, assumed_psf(setup), capacity)
    peak = max(final.peak, estimation_budget(setup, final, capacity).peak)
    return peak <= memory and prod(setup.shape[1:]) <= _SMALL_PIXELS


def check_memory(setup: Setup, budget: Budget, capacity: Capacity) -> None:
    if capacity.remote and not setup.job.out and setup.result_bytes > memory_at_hand():
        raise InputError(
            f"the result of {format_bytes(setup.result_bytes)} does not fit in this process. "
            "Write it to a .zarr store."
        )
    if budget.peak <= capacity.memory:
        return
    advice = (
        "Give the workers more, or fewer threads" if capacity.remote else "Allow more with --memory"
    )
    if setup.job.tile:
        advice += ", or leave out --tile"
    elif setup.job.out is None and not capacity.remote:
        advice += ", or write the result to a .zarr store"
    raise InputError(
        f"this run needs {format_bytes(budget.peak)} of memory, "
        f"but has {format_bytes(capacity.memory)}. {advice}."
    )


def disk_bytes(setup: Setup, capacity: Capacity) -> int:
    """The most that a run writes, without compression. A pyramid adds a third."""
    if setup.job.out is None:
        return setup.frames.copied_bytes
    staged = goes_through_store(setup, capacity) and not setup.job.to_store
    return setup.frames.copied_bytes + setup.result_bytes * (4 + 3 * staged) // 3


def check_disk(setup: Setup, capacity: Capacity, written: int = 0) -> None:
    """Refuse a run that would not fit even at half its size; warn of one that may not fit."""
    if not isinstance(setup.job.out, Path):
        return
    folder = setup.job.out.parent
    needed, free = disk_bytes(setup, capacity), shutil.disk_usage(folder).free + written
    message = (
        f"this run writes up to {format_bytes(needed)}, "
        f"but the disk of {folder.absolute()} has {format_bytes(free)} free."
    )
    if free < needed / 2:
        raise InputError(message)
    if free < needed:
        journal.warn(message)
