"""A job with its files opened, its graph checked, and its PSFs read or modelled."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ...graphs.graph import Graph, default_graph, load_graph
from ...graphs.tiling import MIN_TILE
from ...stages import journal
from ...stages.errors import InputError
from ...stages.model import Inputs, Psfs, label_psfs
from ...stages.model.ports import focal_planes
from ...stages.operators.diffraction import Optics
from ...stages.operators.voxels import padded_alike
from ..formats.base.arrays import open_array
from ..formats.base.limits import MAX_PSF_SIDE
from ..formats.base.raster import Raster
from ..options import OPTIONS
from ..storage import AnyPath
from .areas import box_of, open_mask, open_within, with_outside
from .axes import holds_channels, length, named, suggestion, unnamed
from .fingerprints import fingerprint
from .frames import FrameSet, open_frames
from .items import paths_of
from .job import Job
from .optics import (
    TRANSMITTED,
    UnknownOpticsError,
    optics_of,
    transmitted_channels,
    with_typed_voxel,
)
from .psfs.reading import read_psfs, saved_calibration
from .psfs.volumes import has_planes, read_volume_psfs

Reasons = Mapping[int, str]
"""The channels that are copied, each with the reason."""
_CHANGES = {
    "frames": "other frames",
    "psf": "another PSF",
    "mask": "another mask",
    "axes": "other --axes",
    "optics": "other --optics",
    "graph": "another graph or other parameters",
}


@dataclass(frozen=True)
class Setup:
    """A job that is ready to run. No frame's pixels have been read."""

    job: Job
    graph: Graph
    frames: FrameSet
    inputs: Inputs
    folded: bool = False
    """The planes of a stack stay among the channels, as in a store of format 1."""
    whole: "Setup | None" = None
    """If the result is a crop, then `frames` is too, and this is the job without `--region`."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The channels with alpha, the rows and the columns of one plane of the result."""
        channels, rows, columns = self.frames.shape
        return channels + (self.frames.alpha is not None), rows, columns

    @property
    def sizes(self) -> dict[str, int]:
        """The axes of the result's store, in OME-Zarr's order; t and z only if longer than 1."""
        frames = self.frames.planes_as_channels() if self.folded else self.frames
        sizes = frames.sizes | {"c": frames.shape[0] + (frames.alpha is not None)}
        return {axis: sizes[axis] for axis in "tczyx" if axis in "cyx" or sizes[axis] > 1}

    @property
    def estimates_each(self) -> bool:
        """Whether the blur is found anew for every time point."""
        return self.inputs.time_points > 1 and self.inputs.psfs is None and not self.job.share_psf

    @property
    def result_bytes(self) -> int:
        return prod(self.sizes.values()) * self.frames.dtype.itemsize

    @cached_property
    def read_by_workers(self) -> tuple[AnyPath, ...]:
        return *self.frames.paths, *paths_of(self.job.masks)

    @cached_property
    def recipe(self) -> dict[str, Any]:
        """Everything that was given and that the result depends on, as JSON."""
        job, defaults = self.job, Job(())
        values = {name: getattr(job, name) for name in OPTIONS if OPTIONS[name].in_recipe}
        # A default is stored as null, which is also what an older recipe gives for a new option.
        recipe = {
            name: None
            if OPTIONS[name].is_file or str(value) == str(getattr(defaults, name))
            else value
            for name, value in values.items()
        }
        recipe |= {
            "frames": self.frames.fingerprints,
            "psf": [fingerprint(item) for item in job.psf],
            "mask": [] if job.mask is None else [fingerprint(job.mask)],
            "within": job.within
            if isinstance(job.within, tuple | None)
            else fingerprint(job.within),
            "graph": self.graph.definition.written,
            "tables": self.graph.as_tables(),
        }
        return dict(json.loads(json.dumps(recipe, default=str)))

    def change_from(self, earlier: Mapping[str, Any]) -> str | None:
        """How this job differs from an earlier `recipe`, in words; None if it does not."""
        changed = [key for key, value in self.recipe.items() if earlier.get(key) != value]
        # The graph has changed only if it differs both as written and with its defaults filled in.
        if "tables" not in changed or "graph" not in changed:
            changed = [key for key in changed if key not in ("graph", "tables")]
        if not changed:
            return None
        first = min(changed, key=lambda key: (key != "frames", key in ("graph", "tables")))
        return _CHANGES.get(first) or f"another {OPTIONS[first].flag}"


def set_up(job: Job, scratch: AnyPath | None = None, folded: bool = False) -> Setup:
    """Read headers, PSFs and the graph, and refuse what cannot work."""
    _check_numbers(job)
    axes = job.axes or _implied_axes(job)
    frames = open_frames(job.frames, axes, scratch, time_lapse="t" in job.each)
    frames = replace(frames, metadata=with_typed_voxel(frames.metadata, job.optics))
    planes = frames.metadata.planes
    in_3d = _in_3d(job, frames) if planes > 1 and not folded and "z" not in job.each else None
    graph, psfs, copied, optics = in_3d or (*_in_2d(job, frames), None)
    for table in graph.unused:
        journal.warn(f"[{table}] has no effect, because the result does not depend on it.")
    for c, reason in copied.items():
        name = "".join(f", {own}," for own in frames.metadata.channel_names[c : c + 1])
        tell = journal.notice if reason == TRANSMITTED else journal.warn
        tell(f"channel {c + 1}{name} is copied, not restored: {reason}.")
    seen = frames if in_3d else frames.planes_as_channels()
    mask = None if job.mask is None else open_mask(job.mask, "--mask", frames, bool(in_3d))
    within = None if job.within is None else open_within(job.within, frames)
    if within and not isinstance(job.within, tuple):
        mask = with_outside(mask, within)
    repeats = _reuses_calibration(job) and not in_3d
    inputs = Inputs(
        seen.sources,
        colour=frames.colour,
        stated=frames.stated,
        mask=mask,
        psfs=psfs,
        alphas=frames.alphas,
        saved=saved_calibration(job.psf, frames, within) if repeats else None,
        within=within,
        copied=tuple(c for c in range(seen.shape[0]) if c % frames.shape[0] in copied),
        optics=optics,
    )
    graph = _with_learned(graph.with_strength(job.strength), job, inputs, planes > 1)
    if job.dtype:
        frames = replace(frames, dtype=job.dtype, metadata=frames.metadata.but(ceiling=None))
    if job.region is None:
        return Setup(job, graph, frames, inputs, folded)
    whole = Setup(
        replace(job, region=None, out=job.out or Path("whole.zarr")), graph, frames, inputs
    )
    crop = frames.cropped(*box_of(job.region, frames.sources[0], "--region"))
    return Setup(job, graph, crop, inputs, whole=whole)


def _with_learned(graph: Graph, job: Job, inputs: Inputs, has_z: bool) -> Graph:
    """Stacks and given PSFs get the network only on request, unless the PSFs repeat a blind run."""
    if job.learned is not None:
        graph = graph.with_learned(job.learned)
    given = inputs.psfs is not None and inputs.saved is None
    if graph.learned == "auto" and (has_z or given):
        return graph.with_learned(False)
    if graph.learned is True and inputs.psfs is not None and "dz" in inputs.psfs.dims:
        raise InputError(
            "the network restores pictures, not stacks in 3-D. "
            "Leave out --learned, or add --each z to restore plane by plane."
        )
    return graph


def _implied_axes(job: Job) -> str | None:
    """The axes of a lone grey array that is a stack. One with channels holds frames instead."""
    if len(job.frames) > 1 or "t" in job.each or not hasattr(job.frames[0], "shape"):
        return None
    with journal.collecting():  # it is opened again
        raster = named(open_array(job.frames[0], "array 1"), "array 1", None)
    if length(raster, "cs") > 1 or not is_stack(raster, job):
        return None
    return suggestion(raster, "z").removeprefix("--axes ")


def is_stack(raster: Raster, job: Job) -> bool:
    """Whether an array's one unnamed axis is z, as optics or a PSF with planes imply."""
    if len(unnamed(raster)) != 1 or "z" in raster.axes:
        return False
    channels = length(raster, "?" if holds_channels(raster) else "cs") - raster.metadata.alpha
    return bool(job.optics or (job.psf and all(has_planes(psf, channels) for psf in job.psf)))


def _in_3d(job: Job, frames: FrameSet) -> tuple[Graph, Psfs, Reasons, Optics | None] | None:
    """A stack's graph, PSFs, copied channels and optics, unless it is restored plane by plane."""
    graph, psfs, optics, name = None, None, None, frames.first.name
    copied: Reasons = {}
    with suppress(InputError):  # the options may be meant for another graph
        chosen = "volume" if job.graph in (None, "known-psf") else job.graph
        graph = load_graph(chosen or "", job.overrides, job.psf_size)
    if graph and graph.takes_volumes and job.psf:
        psfs = read_volume_psfs(job.psf, frames)
        if psfs is not None and psfs.sizes["c"] == 1:
            copied = _transmitted(job, frames)
    elif graph and graph.takes_volumes and (job.optics or not (job.psf_size or graph.unused)):
        try:
            psfs, optics = _modelled(job, frames, max_planes=frames.metadata.planes - 1)
            copied = optics.unmodelled
            journal.notice(f"the PSF follows from the optics of {name}.")
        except UnknownOpticsError as faults:
            journal.warn(
                f"{name} is a z-stack, but is restored plane by plane, so light from other planes "
                f"stays. For 3-D, give a PSF with --psf, or complete the optics: {faults}."
            )
            return None
    if graph and psfs is not None:
        graph.check_fits(len(frames.sources), psf_given=True)
        return graph, psfs, copied, optics
    journal.notice(
        f"{name} is a z-stack of {frames.metadata.planes} planes. Each is restored on its own, in "
        "2-D: light from other planes is not removed. If they are frames of one scene, name that "
        "axis t in --axes."
    )
    return None


def _in_2d(job: Job, frames: FrameSet) -> tuple[Graph, Psfs | None, Reasons]:
    """The graph, the PSFs and the copied channels, for a picture or for a stack's planes."""
    count, planes = len(frames.sources), frames.metadata.planes
    modelled = None
    if job.optics and not job.psf:
        try:
            modelled, optics = _modelled(job, frames, max_planes=1)
        except UnknownOpticsError as faults:
            if planes == 1 or "z" in job.each:
                journal.warn(f"the blur is estimated, since the optics are incomplete: {faults}.")
    known = bool(job.psf) or modelled is not None
    graph = load_graph(job.graph or default_graph(count, known), job.overrides, job.psf_size)
    graph.check_fits(count, known)
    if modelled is not None:
        channels = np.arange(planes * frames.shape[0]) % modelled.sizes["c"]
        return graph, focal_planes(modelled).isel(c=channels), optics.unmodelled
    return graph, read_psfs(job.psf, frames) if job.psf else None, {}


def _modelled(job: Job, frames: FrameSet, max_planes: int) -> tuple[Psfs, Optics]:
    """The PSFs that follow from the optics, and those optics."""
    optics = optics_of(frames.metadata, frames.shape[0], job.optics)
    kernels = np.stack(padded_alike(optics.kernels(max_planes)))
    return label_psfs(np.repeat(kernels[None, None], len(frames.sources), axis=1)), optics


def _transmitted(job: Job, frames: FrameSet) -> Reasons:
    """The channels that one PSF of fluorescence does not suit. If all are such, it is theirs."""
    channels = transmitted_channels(frames.metadata, frames.shape[0], job.optics)
    return dict.fromkeys(channels, TRANSMITTED) if len(channels) < frames.shape[0] else {}


def _reuses_calibration(job: Job) -> bool:
    """Whether the calibration in saved PSFs may be used: only if no option could change it."""
    own = [key for key in job.overrides if key.partition(".")[0] not in ("image", "deconvolve")]
    return len(job.psf) == 1 and not own and job.graph in (None, "known-psf")


def _check_numbers(job: Job) -> None:
    if not job.frames:
        raise InputError("no frames were given.")
    if job.psf_size is not None and not 3 <= job.psf_size <= MAX_PSF_SIDE:
        raise InputError(f"--psf-size must be from 3 to {MAX_PSF_SIDE} pixels, not {job.psf_size}.")
    if job.tile is not None and job.tile < MIN_TILE:
        raise InputError(f"--tile must be at least {MIN_TILE} pixels, not {job.tile}.")
