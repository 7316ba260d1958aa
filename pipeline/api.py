"""The Python interface. Its arguments are the command line's options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, cast

import xarray as xr

from ..stages.errors import RunError
from .batches import (
    Defaults,
    batch_demand,
    demand_of_any,
    failures,
    parts_of_job,
    plan_any,
    run_batch,
    run_collection,
)
from .batches.collection import Parts
from .calls import draw_in_notebooks, machines_for, python_call
from .executors import Machines
from .formats.base.raster import Location
from .formats.zarr.state import read_parts
from .inputs.items import Item
from .inputs.job import Job
from .options import BATCH_OPTIONS, OPTIONS, Options, PathLike, RestoreOptions, takes_options
from .outputs.dataset import as_dataset, read_lazily
from .run.record import Observer
from .run.running import run
from .storage import Url, path_for
from .wording import in_python

if TYPE_CHECKING:
    from .options import Scheduler


@takes_options(*OPTIONS)
def restore(
    frames: Item | Sequence[Item],
    out: PathLike | None = None,
    *,
    quiet: bool = False,
    **options: Unpack[RestoreOptions],
) -> xr.Dataset:
    """Remove the blur from one or several frames of a scene.

    Args:
        frames: Paths, or NumPy, Dask or xarray arrays. The result lies on the first one's grid.
        out: A picture file or a `.zarr` store to write. Without it the result stays in memory.
        quiet: Show no progress bar and no notices. Warnings are still logged.

    Returns:
        `image` (c, y, x), `psf` (patch, frame, c, dy, dx) and the attribute `record`.
        `strength_map` (map_y, map_x) shows where the blur was removed, from 0 to 1.
        Planes and time points are folded into `c`; `hyperstack` has them on their own axes,
        and `psf_3d` is the PSF of a stack that was restored in 3-D. A plate, or several
        series, give an `xarray.DataTree` with such a result for each.
        `image` is read lazily from `out` if it was too large to assemble, or is a store.

    Raises:
        InputError: A picture, graph or option cannot be used; nothing was written.
        RunError: A stage or the cluster failed on the way.
    """
    with python_call(quiet) as observer:
        job = Job.from_arguments({"frames": frames, "out": out, **options})
        with machines_for(options, observer, partial(demand_of_any, job)) as machines:
            if parts := parts_of_job(job):
                return cast(xr.Dataset, _restore_parts(job, parts, machines, observer))
            result = run(job, machines, observer)
    if job.out and job.to_store:
        return open_store(job.out)
    pixels = result.pixels
    if job.out and pixels is None:
        pixels = read_lazily(job.out, time_lapse=result.metadata.times > 1)
    return as_dataset(pixels, result.psf, result.metadata, result.record, result.strength)


@takes_options(*OPTIONS)
def plan(
    frames: Item | Sequence[Item],
    out: PathLike | None = None,
    *,
    quiet: bool = False,
    **options: Unpack[RestoreOptions],
) -> dict[str, Any]:
    """Give the stages, tiles, memory and disk of the same call to `restore`; compute nothing."""
    with python_call(quiet) as observer:
        job = Job.from_arguments({"frames": frames, "out": out, **options})
        with machines_for(options, observer, partial(demand_of_any, job), dry=True) as machines:
            return plan_any(job, machines, observer)


@takes_options(*BATCH_OPTIONS)
def batch(
    jobs: PathLike,
    out: PathLike,
    *,
    format: str = "tif",
    report: bool = False,
    quiet: bool = False,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Run the jobs of a folder or of a CSV or TOML list, and give the summary.

    Results go into the folder `out`. The options are those of `restore`, for every job that
    does not set its own. A job that fails raises nothing: the summary has its state and reason.
    """
    with python_call(quiet) as observer:
        defaults = Defaults(Job.from_arguments(options), path_for(out), format, bool(report))
        demand = partial(batch_demand, path_for(jobs), defaults)
        with machines_for(options, observer, demand) as machines:
            summary = run_batch(path_for(jobs), defaults, machines, observer)
    for job in summary["jobs"]:
        job["reason"] = job["reason"] and in_python(job["reason"])
        job["warnings"] = list(map(in_python, job["warnings"]))
    return summary


def psf(
    beads: Item | Sequence[Item] | None = None,
    out: PathLike | None = None,
    *,
    optics: Mapping[str, Any] | None = None,
    like: Item | None = None,
    axes: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> xr.DataArray:
    """Distil a 3-D PSF from a z-stack of beads, or without one, model it from the optics.

    Args:
        beads: A z-stack, or its planes.
        out: A `.tif`, `.ome.tif` or `.fits` file to write.
        optics: As for `restore`.
        like: A picture whose file states the optics and the voxel size.
        axes: The axes of `beads` or of `like`.
        overwrite: Replace `out` if it exists.
        quiet: Show no notices.

    Returns:
        The PSF (c, z, y, x), for `restore(psf=…)`. Its attribute `record` has the widths.
    """
    from .run.making_psfs import make_psf

    with python_call(quiet) as observer:
        return make_psf(beads, out, optics, like, axes, overwrite, observer)


def open_store(path: PathLike | Url) -> xr.Dataset:
    """Open a finished `.zarr` result lazily, in the form that `restore` returns."""
    from .outputs.store import open_finished
    from .outputs.store.groups import open_members

    draw_in_notebooks()
    opened: Any = open_members if read_parts(path_for(path)) else open_finished
    return cast(xr.Dataset, opened(path_for(path)))


def verify(
    store: PathLike,
    *,
    workers: int | None = None,
    client: Scheduler | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Check that every chunk of a `.zarr` result is there and matches its checksum.

    Nothing is written, and damage raises nothing: the answer has `sound`, `complete`, the number
    of `files`, and the names of those `missing` and `damaged`. `restore` repairs a store.
    """
    from .run.verifying import verify_store

    with (
        python_call(quiet) as observer,
        machines_for({"workers": workers, "client": client}, observer) as machines,
    ):
        return verify_store(path_for(store), machines, observer)


def _restore_parts(job: Job, parts: Parts, machines: Machines, observer: Observer) -> Any:
    if job.out is None:
        results = {path: run(parts.job(job, path), machines, observer) for path in parts.names}
        return xr.DataTree.from_dict(
            {
                path: as_dataset(r.pixels, r.psf, r.metadata, r.record, r.strength)
                for path, r in results.items()
            }
        )
    record = run_collection(job, parts, machines, observer)
    if record["counts"]["failed"]:
        raise RunError(failures(record))
    if job.to_store:
        return open_store(job.out)
    images = {
        path: read_lazily(Location(job.out, str(job.out), path), time_lapse="t" in job.each)
        for path in parts.names
    }
    tree = xr.DataTree.from_dict(
        {
            p: xr.Dataset({"image": (tuple("cyx"), v.reshape(-1, *v.shape[-2:]))})
            for p, v in images.items()
        }
    )
    tree.attrs["record"] = record
    return tree
