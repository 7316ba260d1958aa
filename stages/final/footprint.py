"""What the default final pass needs around a tile, and how much memory for each of its pixels."""

from dataclasses import replace
from math import ceil

import numpy as np

from ..data_terms.background import background_reach
from ..data_terms.least_squares import GAP, reach_of
from ..inverse.two_grids import bin_factors, fine_padding
from ..learned.finish import BYTES_PER_PIXEL, REACH
from ..model import Array, Footprint, Psfs
from ..model.recording import Recording
from ..operators.kernels import extent, width_of
from .field import halo_for

# At a tile's face in a dense specimen, the root mean square difference from an untiled run is
# about _MIN_ERROR of the range, plus _ERROR_PER_LIGHT times the PSF's light beyond the halo.
_MIN_ERROR, _ERROR_PER_LIGHT = 0.002, 0.016
_TOLERANCE = 0.0025
_DEEPER = 1.5  # along z, errors travel by the cone of frequencies that a widefield PSF misses
_MIN_HALO = 8, 16  # planes, pixels


def picture_footprint(
    psf: Psfs, channels: int, recording: Recording | None, poisson: bool, gaussian: bool
) -> Footprint:
    """The halo and memory of a 2-D pass. Once the noise is measured, it can widen the halo."""
    frames, halo = psf.sizes["frame"], halo_for(psf)
    if poisson:
        radius = extent(psf.values, lost=0.01) // 2
        halo = max(halo, background_reach(width_of(psf.values)) + radius)
    if gaussian and recording is not None and psf.sizes["patch"] == 1:
        error = np.hypot(recording.noise.min(1), recording.error)[psf["frame"].values]
        halo = max(halo, reach_of(psf.values[0], error))
    memory = 60 + 30 * frames + channels * (30 + 28 * frames)
    return Footprint(8 * ceil(halo / 8), psf.sizes["dy"] + GAP, memory)


def with_network(classical: Footprint, psf: Psfs, channels: int) -> Footprint:
    """The needs of a pass that the network finishes. It runs once the solver's memory is free."""
    held = channels * (8 + 6 * psf.sizes["frame"])
    return replace(
        classical,
        halo=max(classical.halo, REACH),
        bytes_per_pixel=max(classical.bytes_per_pixel, held + BYTES_PER_PIXEL),
    )


def volume_footprint(psf: Psfs, channels: int) -> Footprint:
    """A widefield PSF has no edge, so the halo is as wide as keeps its error within a tolerance."""
    kernels = psf.values.reshape(-1, *psf.shape[-3:])
    along, across = (_errors(kernels.sum(others)) for others in ((2, 3), (1, 2)))
    planes = max(ceil(_DEEPER * (along > _TOLERANCE).sum()), _MIN_HALO[0])
    halo = max(int((across > _TOLERANCE).sum()), _MIN_HALO[1])
    padding, frames = fine_padding(bin_factors(kernels)), psf.sizes["frame"]
    # The coarse grid, with an eighth of the voxels, has a surround of the PSF's own size.
    padding = [max(own, side // 4) for own, side in zip(padding, psf.shape[-3:], strict=True)]
    return Footprint(
        halo=halo,
        padding=max(padding[1:]),
        bytes_per_pixel=60 + 38 * frames + (channels - 1) * (8 + 6 * frames),
        halo_planes=planes,
        padding_planes=padding[0],
        halo_error=round(float(across[halo:].max(initial=_MIN_ERROR)), 4),
    )


def _errors(profiles: Array) -> Array:
    """The error for each width of halo, from the PSFs' profiles (kernel, offset) along one axis."""
    radius = profiles.shape[1] // 2
    sides = profiles[:, radius + 1 :], profiles[:, :radius][:, ::-1]
    beyond = np.max([side[:, ::-1].cumsum(1)[:, ::-1] for side in sides], (0, 1))
    return np.asarray(_MIN_ERROR + _ERROR_PER_LIGHT * beyond)
