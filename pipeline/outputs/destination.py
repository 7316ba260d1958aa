"""Guarding the paths that a run writes to."""

import os
from collections.abc import Mapping

from ...stages.errors import InputError
from ..inputs.items import paths_of
from ..inputs.job import Job
from ..inputs.setup import Setup
from ..storage import AnyPath, Url, lexists, lies_in, path_for, same_file
from .pictures import check_output
from .psfs import check_psf_output

MAX_NAME_BYTES = 240
"""File systems allow 255, and the names of the lock and the work folder are longer."""


def work_folder(out: AnyPath) -> AnyPath:
    """A hidden folder beside the output, for what a run needs only until it ends."""
    return beside(out, "unsmear")


def check_outputs(setup: Setup) -> None:
    """Refuse, before any work, outputs that cannot be written or would destroy something."""
    job = setup.job
    if len({path.resolve() for path in job.outputs}) < len(job.outputs):
        raise InputError("the result, the PSFs and the report each need a path of their own.")
    for path in job.outputs:
        _check_spares_inputs(path, setup)
        if path is not job.out or not job.to_store:
            check_replaceable(path, job.overwrite)
    if job.out and not job.to_store:
        check_output(job.out, setup.stack)
    if job.save_psf:
        check_psf_output(job.save_psf, planes=bool(setup.inputs.volumes))
    if job.save_psf and setup.estimates_each:
        raise InputError(
            "--save-psf takes one blur, but each time point has its own. Add --share-psf, or "
            "write a .zarr store, which keeps them all."
        )
    if job.report and job.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{job.report}: a report's name must end in .html.")


def check_folders(job: Job) -> None:
    for path in job.outputs:
        if not path.name or path.name == ".." or path == path.parent:
            raise InputError(f"{path}: is a folder. Name a file, such as {path / 'sharp.tif'}.")
        if len(os.fsencode(path.name)) > MAX_NAME_BYTES:
            raise InputError(f"{path}: the name is too long; the limit is {MAX_NAME_BYTES} bytes.")
        if isinstance(path, Url):
            check_address(path)
        elif not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist.")
        elif not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder {path.parent} is not writable.")


def check_address(url: Url) -> None:
    if url.read_only:
        raise InputError(f"{url}: {url.protocol}:// can only be read.")
    try:
        url.exists()
    except OSError as error:
        raise InputError(f"{url}: cannot be reached: {error.strerror}.") from error


def check_replaceable(file: AnyPath, overwrite: bool) -> None:
    if file.is_dir():
        raise InputError(f"{file}: is a folder. Name a file, such as {file / 'sharp.tif'}.")
    if lexists(file) and not overwrite:
        raise InputError(f"{file}: exists. Choose another name, or replace it with --overwrite.")


def beside(out: AnyPath, suffix: str) -> AnyPath:
    """Links are followed, so that this is on the output's disk and the same for all its names."""
    target = out.resolve()
    return target.with_name(f".{target.name}.{suffix}")


def _check_spares_inputs(path: AnyPath, setup: Setup) -> None:
    job = setup.job
    graph = [path_for(job.graph)] if job.graph and not isinstance(job.graph, Mapping) else []
    for source in (*setup.read_by_workers, *paths_of(job.psf), *graph):
        if same_file(path, source) or lies_in(source, path):
            raise InputError(f"{path}: writing it would destroy the input {source}.")
        if lies_in(path, source):
            raise InputError(f"{path}: lies inside the input {source}.")
    if job.out and path is not job.out and lies_in(path, job.out):
        raise InputError(f"{path}: lies inside the result {job.out}.")
