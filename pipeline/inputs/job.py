"""One restoration: what was asked for, and the same with its files opened and its graph checked."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...graphs.graph import Graph, default_graph, load_graph
from ...graphs.tiling import MIN_TILE
from ...stages import journal
from ...stages.errors import InputError
from ...stages.model import Inputs
from ..formats.base.limits import MAX_PSF_SIDE
from ..sizes import whole_number
from .fingerprints import fingerprint
from .items import Item, at_home, paths_of
from .masks import open_mask
from .psfs.reading import read_psfs, saved_calibration
from .stack import Stack, open_frames

_SAMPLE_TYPES = "uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"
_CHANGES = {
    "frames": "other frames",
    "psf": "another PSF",
    "mask": "another mask",
    "axes": "other --axes",
    "psf_size": "another --psf-size",
    "dtype": "another --dtype",
    "graph": "another graph or other parameters",
}


@dataclass(frozen=True)
class Job:
    """The arguments of `restore` that say what to compute, as against where."""

    frames: tuple[Item, ...]
    out: Path | None = None
    psf: tuple[Item, ...] = ()
    psf_size: int | None = None
    mask: "Item | None" = None
    axes: str | None = None
    graph: str | Path | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)
    tile: int | None = None
    save_psf: Path | None = None
    report: Path | None = None
    overwrite: bool = False
    dtype: np.dtype[Any] | None = None

    @classmethod
    def from_arguments(cls, given: Mapping[str, Any]) -> Self:
        """From a command's flags or a function's arguments, which bear the fields' names."""
        graph = given["graph"]
        return cls(
            frames=_several(given.get("frames")),
            out=_output(given.get("out"), "--out"),
            psf=_several(given["psf"]),
            psf_size=whole_number(given["psf_size"], "--psf-size"),
            mask=given["mask"],
            axes=given["axes"],
            graph=Path(graph) if isinstance(graph, os.PathLike) else graph,
            overrides=dict(given["overrides"] or {}),
            tile=whole_number(given["tile"], "--tile"),
            save_psf=_output(given.get("save_psf"), "--save-psf"),
            report=_output(given.get("report"), "--report"),
            overwrite=given["overwrite"],
            dtype=sample_type(given.get("dtype")),
        )

    @property
    def to_store(self) -> bool:
        return self.out is not None and self.out.suffix.lower() == ".zarr"

    @property
    def masks(self) -> tuple[Item, ...]:
        return () if self.mask is None else (self.mask,)

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.out, self.save_psf, self.report) if path]


@dataclass(frozen=True)
class Setup:
    """A job that is ready to run. No frame's pixels have been read."""

    job: Job
    graph: Graph
    stack: Stack
    inputs: Inputs

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's channels, alpha included, and its rows and columns."""
        channels, rows, columns = self.stack.shape
        return channels + (self.stack.alpha is not None), rows, columns

    @property
    def result_bytes(self) -> int:
        return prod(self.shape) * self.stack.dtype.itemsize

    @cached_property
    def read_by_workers(self) -> tuple[Path, ...]:
        return *self.stack.paths, *paths_of(self.job.masks)

    @cached_property
    def recipe(self) -> dict[str, Any]:
        """Everything that was given and that the result depends on, as JSON."""
        recipe = {
            "frames": self.stack.fingerprints,
            "psf": [fingerprint(item) for item in self.job.psf],
            "mask": [fingerprint(item) for item in self.job.masks],
            "axes": self.job.axes,
            "dtype": self.job.dtype,
            "psf_size": self.job.psf_size,
            "graph": self.graph.definition.written,
            "tables": self.graph.as_tables(),
        }
        return dict(json.loads(json.dumps(recipe, default=str)))

    def change_from(self, earlier: Mapping[str, Any]) -> str | None:
        """In words, what sets this job apart from an earlier `recipe`, if anything does."""
        same = {key for key, value in self.recipe.items() if earlier.get(key) == value}
        # Another version may fill in the same words differently, and other words may mean the same.
        if "tables" in same:
            same.add("graph")
        return next((change for key, change in _CHANGES.items() if key not in same), None)


def set_up(job: Job, scratch: Path | None = None) -> Setup:
    """Read headers, PSFs and the graph, and refuse what cannot work."""
    _check_numbers(job)
    stack = open_frames(job.frames, job.axes, scratch)
    count = len(stack.sources)
    graph = load_graph(
        job.graph or default_graph(count, bool(job.psf)), job.overrides, job.psf_size
    )
    graph.check_fits(count, bool(job.psf))
    for table in graph.unused:
        journal.warn(f"[{table}] has no effect, because the result does not depend on it.")
    inputs = Inputs(
        stack.sources,
        colour=stack.colour,
        stated=stack.stated,
        mask=None if job.mask is None else open_mask(job.mask, stack),
        psfs=read_psfs(job.psf, stack) if job.psf else None,
        alphas=stack.alphas,
        saved=saved_calibration(job.psf, stack) if _may_replay(job) else None,
    )
    if job.dtype:
        stack = replace(stack, dtype=job.dtype, metadata=stack.metadata.but(ceiling=None))
    return Setup(job, graph, stack, inputs)


def sample_type(name: Any) -> np.dtype[Any] | None:
    if name is None:
        return None
    with suppress(TypeError, ValueError, SyntaxError):
        dtype = np.dtype(name.strip().lower() if isinstance(name, str) else name)
        if dtype.name in _SAMPLE_TYPES:
            return dtype.newbyteorder("=")
    raise InputError(f'--dtype cannot be "{name}". Valid names: {", ".join(_SAMPLE_TYPES)}.')


def _may_replay(job: Job) -> bool:
    """A run's saved measurements must not overrule what the user sets now."""
    own = [key for key in job.overrides if key.partition(".")[0] not in ("image", "deconvolve")]
    return len(job.psf) == 1 and not own and job.graph in (None, "known-psf")


def _check_numbers(job: Job) -> None:
    if not job.frames:
        raise InputError("no frames were given.")
    if job.psf_size is not None and not 3 <= job.psf_size <= MAX_PSF_SIDE:
        raise InputError(f"--psf-size must be from 3 to {MAX_PSF_SIDE} pixels, not {job.psf_size}.")
    if job.tile is not None and job.tile < MIN_TILE:
        raise InputError(f"--tile must be at least {MIN_TILE} pixels, not {job.tile}.")


def _several(items: Any) -> tuple[Item, ...]:
    if items is None:
        return ()
    return tuple(items) if isinstance(items, Iterable) and not _is_one(items) else (items,)


def _is_one(item: Any) -> bool:
    return isinstance(item, str | Mapping) or hasattr(item, "shape")


def _output(path: Any, flag: str) -> Path | None:
    if path is None:
        return None
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{flag} must be a path, not {path!r}.")
    return at_home(path)
