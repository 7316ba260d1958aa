"""`deconvolve` and `estimate_psf`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...stages import journal
from ...stages.errors import InputError
from ...stages.model import centres_of
from ...stages.prepare.sensor import is_photograph
from ..calls import machines_for, python_call
from ..formats.base.arrays import unmasked
from ..formats.base.chunks import is_dask
from ..formats.base.raster import Raster
from ..inputs.axes import length
from ..inputs.job import Job
from ..options import ARRAY_OPTIONS, ESTIMATION_OPTIONS, ArrayOptions, takes_options
from ..run.planning import demand_of
from ..run.record import Observer
from ..run.running import Run, prepared
from .layout import arranged, frames_of, given_psfs, open_image, psf_for, same_kind_as

if TYPE_CHECKING:
    import dask.array as da

    from ..inputs.items import Item


@overload
def deconvolve(
    image: xr.DataArray,
    psf: Item | None = ...,
    *,
    quiet: bool = ...,
    **options: Unpack[ArrayOptions],
) -> xr.DataArray: ...
@overload
def deconvolve(
    image: da.Array, psf: Item | None = ..., *, quiet: bool = ..., **options: Unpack[ArrayOptions]
) -> da.Array: ...
@overload
def deconvolve(
    image: NDArray[Any] | Sequence[NDArray[Any]],
    psf: Item | Sequence[Item] | None = ...,
    *,
    quiet: bool = ...,
    **options: Unpack[ArrayOptions],
) -> NDArray[Any]: ...
@takes_options(*ARRAY_OPTIONS)
def deconvolve(
    image: Any,
    psf: Item | Sequence[Item] | None = None,
    *,
    quiet: bool = False,
    **options: Unpack[ArrayOptions],
) -> Any:
    """Remove the blur from a picture or a stack.

    The noise, the sensor and, without `psf`, the blur itself are estimated from the data, once.
    The estimate is kept, so a second call with another `strength` runs only the final pass.

    Args:
        image: A NumPy, Dask or xarray array, of any real sample type and range. Two axes are
            rows and columns, and a short last or first axis holds channels. A 3-D array with
            `optics`, or with a 3-D `psf` that is not one for each channel, is a stack (z, y, x).
            For more axes, give `axes` or name an xarray's dimensions. Each time point is restored
            on its own. A list holds several frames of one scene, which give one result, like the
            first.
        psf: The image of a point, with its origin at index `n // 2` on each axis, as an array or
            a file. It need not sum to 1. Its axes are (y, x) or (z, y, x), whatever the order of
            `image`'s; if each channel has its own, the channels come first. Without it the PSF
            is computed from `optics`, or else estimated: blind deconvolution.
        quiet: Show no progress bar and no notices. Warnings are still logged.

    Returns:
        An array of the same kind, shape, axis order, sample type and units. An xarray keeps its
        coordinates and attributes. For a Dask array only the estimation runs now, and the result
        has one lazy task for each tile.

    Raises:
        InputError: An argument cannot be used.
        RunError: A stage or the cluster failed on the way.

    Examples:
        >>> sharp = unsmear.deconvolve(photograph)
        >>> gentler = unsmear.deconvolve(photograph, strength=0.6)
        >>> volume = unsmear.deconvolve(stack, psf_3d, dtype="float32")
    """
    with python_call(quiet) as observer:
        frames = frames_of(image)
        job, raster = _job_for(frames, {**options, "psf": given_psfs(psf)}, observer)
        image = frames[0]
        data = image.data if isinstance(image, xr.DataArray) and image.chunks else image
        spans = dict(zip("yx", (slice(*bounds) for bounds in job.region or ()), strict=False))
        crop = tuple(spans.get(axis, slice(None)) for axis in raster.axes)
        if is_dask(data):
            pixels = _lazily(unmasked(data), raster, job, options, observer)[crop]
        else:
            with _run(job, options, observer) as run:
                restored = run.execute().pixels
            assert restored is not None
            pixels = arranged(restored.swapaxes(1, 2), raster.axes, image[crop].shape)
    return same_kind_as(image[crop], pixels, keep_type=job.dtype is None)


@takes_options(*ESTIMATION_OPTIONS)
def estimate_psf(
    image: NDArray[Any] | da.Array | xr.DataArray | Sequence[NDArray[Any]],
    *,
    quiet: bool = False,
    **options: Unpack[ArrayOptions],
) -> NDArray[np.float32]:
    """Estimate the point spread function (PSF) of a blurred picture.

    This is the first half of `deconvolve`. Where no blur is found or trusted, the PSF is a single
    point, and a message says why.

    Args:
        image: As for `deconvolve`. Of a Dask array only the chunks that are sampled are computed.
        quiet: Show no progress bar and no notices. Warnings are still logged.

    Returns:
        The PSF (y, x), which sums to 1 and has its origin at the middle index. A stack's, from
        `optics`, is (z, y, x). Channels other than red, green and blue have one each, along a
        first axis, and so have several frames, along one before that; a frame that is left out
        has none. Of a blur that varies across the picture, it is the one at the middle.

    Raises:
        InputError: An argument cannot be used.

    Examples:
        >>> psf = unsmear.estimate_psf(pages[0])
        >>> restored = [unsmear.deconvolve(page, psf) for page in pages]
    """
    with python_call(quiet) as observer:
        job, _ = _job_for(frames_of(image), {**options, "share_psf": True}, observer)
        with _run(job, options, observer) as run:
            psfs = run.estimate_only().psf
            if psfs.sizes["patch"] > 1:
                journal.warn(
                    "the blur varies across the picture, and this is the PSF at its middle. "
                    "Call deconvolve without a PSF to use them all."
                )
            run.messages.pass_on(run.journal)
            channels, rows, columns = run.setup.frames.shape
    distances = np.hypot(*(centres_of(psfs) - (rows / 2, columns / 2)).T)
    kernels = psfs.values[np.argmin(distances)]
    if (planes := kernels.shape[1] // channels) > 1:  # each plane of a stack has its own
        kernels = kernels[:, planes // 2 * channels :][:, :channels]
    lone_axes = tuple(axis for axis in (0, 1) if kernels.shape[axis] == 1)
    return np.array(kernels.squeeze(lone_axes), np.float32)


def _job_for(
    frames: list[Any], options: Mapping[str, Any], observer: Observer
) -> tuple[Job, Raster]:
    """The job, and its first frame."""
    job = Job(()).with_options(options)
    names = [f"`image[{k}]`" for k in range(len(frames))] if len(frames) > 1 else ["`image`"]
    pairs = zip(frames, names, strict=True)
    rasters: Any = tuple(open_image(frame, name, job, observer.warn) for frame, name in pairs)
    first = rasters[0]
    each = tuple(sorted({*job.each, "t"})) if length(first, "t") > 1 else job.each
    if "t" in each and len(frames) > 1 and length(first, "t") == 1:
        raise InputError('a list holds frames of one scene. Stack a time-lapse, with axes="tyx".')
    psfs = tuple(psf_for(first, psf, len(frames)) for psf in job.psf)
    return replace(job, frames=rasters, psf=psfs, axes=None, each=each), first


@contextmanager
def _run(job: Job, options: Mapping[str, Any], observer: Observer) -> Iterator[Run]:
    with (
        machines_for(options, observer, partial(demand_of, job)) as machines,
        prepared(job, machines, observer) as run,
    ):
        yield run


def _lazily(
    image: da.Array, raster: Raster, job: Job, options: Mapping[str, Any], observer: Observer
) -> da.Array:
    from .lazy import Feed, lazy_result

    feed = Feed(raster.read, raster.dtype, image.name)
    frames: Any = replace(raster, read=feed), *job.frames[1:]
    with _run(replace(job, frames=frames), options, observer) as run:
        final = run.deferred()
    feed.read = None  # so the tasks do not carry the input's graph as well
    # In a photograph, what is brighter than white is meant to be white.
    warns = bool(job.dtype) or not is_photograph(run.setup.inputs)
    return lazy_result(final, image, raster.axes, job.dtype or image.dtype, warns)
