"""Checking, before any work, the paths that a run will write to."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress

from ...stages.errors import InputError
from ..inputs.items import paths_of
from ..inputs.job import Job
from ..inputs.setup import Setup
from ..storage import (
    WINDOWS,
    AnyPath,
    Url,
    check_not_in_use,
    delete,
    lexists,
    lies_in,
    path_for,
    put,
    same_file,
)
from .pictures import check_output
from .psfs import check_psf_output

MAX_NAME_BYTES = 240
"""File systems allow 255, and the names of the lock and the work folder are longer."""
_NOT_ON_WINDOWS = re.compile(r'(?i)[<>:"|?*]|^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)')


def work_folder(out: AnyPath) -> AnyPath:
    """A hidden folder beside the output, for what a run needs only until it ends."""
    return hidden_sibling(out, "unsmear")


def check_outputs(setup: Setup) -> None:
    """Refuse, before any work, outputs that cannot be written or would destroy something."""
    job = setup.job
    if len({path.resolve() for path in job.outputs}) < len(job.outputs):
        raise InputError("the result, the PSFs and the report each need a path of their own.")
    for path in job.outputs:
        _check_inputs_survive(path, setup)
        if path is not job.out or not job.to_store:
            check_replaceable(path, job.overwrite)
    if job.out and not job.to_store:
        check_output(job.out, setup.frames)
    if job.save_psf:
        check_psf_output(job.save_psf, planes=setup.inputs.planes > 1)
    if job.save_psf and setup.estimates_each:
        raise InputError(
            "--save-psf takes one blur, but each time point has its own. Add --share-psf, or "
            "write a .zarr store, which keeps them all."
        )
    if job.report and job.report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{job.report}: a report's name must end in .html.")


def check_folders(job: Job) -> None:
    """Refuse outputs whose names are not valid, or whose folders cannot be written to."""
    for path in job.outputs:
        if not path.name or path.name == ".." or path == path.parent:
            raise InputError(f"{path}: is a folder. Name a file, such as {path / 'sharp.tif'}.")
        if len(os.fsencode(path.name)) > MAX_NAME_BYTES:
            raise InputError(f"{path}: the name is too long; the limit is {MAX_NAME_BYTES} bytes.")
        if isinstance(path, Url):
            check_address(path)
        elif WINDOWS and (reserved := _NOT_ON_WINDOWS.search(path.name)):
            raise InputError(f'{path}: Windows allows no "{reserved[0]}" in the name of a file.')
        elif not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist.")
        elif not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder {path.parent} is not writable.")


def try_writing(path: AnyPath) -> None:
    """Write and delete a file beside `path`. Only trying shows what a share or a bucket allows."""
    probe = hidden_sibling(path, "try")
    try:
        put(probe, b"")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error
    with suppress(OSError):  # a bucket may forbid deleting
        delete(probe)


def check_address(url: Url) -> None:
    """Refuse a URL that is read-only or cannot be reached."""
    if url.read_only:
        raise InputError(f"{url}: {url.protocol}:// can only be read.")
    try:
        url.exists()
    except OSError as error:
        raise InputError(f"{url}: cannot be reached: {error.strerror}.") from error


def check_replaceable(file: AnyPath, overwrite: bool) -> None:
    """Refuse to write a file over a folder, over a file unasked, or over one that is in use."""
    if file.is_dir():
        raise InputError(f"{file}: is a folder. Name a file, such as {file / 'sharp.tif'}.")
    if lexists(file) and not overwrite:
        raise exists_error(file)
    check_not_in_use(file)


def exists_error(path: AnyPath) -> InputError:
    return InputError(f"{path}: exists. Choose another name, or replace it with --overwrite.")


def hidden_sibling(out: AnyPath, suffix: str) -> AnyPath:
    """`.NAME.suffix` beside the output. Links are followed, so all its names share one."""
    target = out.resolve()
    return target.with_name(f".{target.name}.{suffix}")


def _check_inputs_survive(path: AnyPath, setup: Setup) -> None:
    job = setup.job
    graph = [path_for(job.graph)] if job.graph and not isinstance(job.graph, Mapping) else []
    for source in (*setup.read_by_workers, *paths_of(job.psf), *graph):
        if same_file(path, source) or lies_in(source, path):
            raise InputError(f"{path}: writing it would destroy the input {source}.")
        if lies_in(path, source):
            raise InputError(f"{path}: lies inside the input {source}.")
    if job.out and path is not job.out and lies_in(path, job.out):
        raise InputError(f"{path}: lies inside the result {job.out}.")
