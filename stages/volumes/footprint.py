"""What a volume's tile needs around it. A widefield PSF has no edge, so a halo leaves an error."""

from math import ceil

import numpy as np

from ..model import Array, Footprint, Psfs
from .two_grids import bin_factors, fine_padding

# At a tile's face in a dense specimen, the root mean square difference from an untiled run is
# about this share of the range, plus so much of the PSF's light that falls beyond the halo.
_LEAST_ERROR, _ERROR_PER_LIGHT = 0.002, 0.016
_TOLERANCE = 0.0025
_DEEPER = 1.5  # along z, errors travel by the cone of frequencies that a widefield PSF misses
_LEAST_HALO = 8, 16


def volume_footprint(psf: Psfs, channels: int) -> Footprint:
    kernels = psf.values.reshape(-1, *psf.shape[-3:])
    along, across = (_errors(kernels.sum(others)) for others in ((2, 3), (1, 2)))
    planes = max(ceil(_DEEPER * (along > _TOLERANCE).sum()), _LEAST_HALO[0])
    halo = max(int((across > _TOLERANCE).sum()), _LEAST_HALO[1])
    padding, frames = fine_padding(bin_factors(kernels)), psf.sizes["frame"]
    # The coarse grid, with an eighth of the voxels, has a surround of the PSF's own size.
    padding = [max(own, side // 4) for own, side in zip(padding, psf.shape[-3:], strict=True)]
    return Footprint(
        halo=halo,
        padding=max(padding[1:]),
        bytes_per_pixel=56 + 34 * frames + (channels - 1) * (8 + 6 * frames),
        halo_planes=planes,
        padding_planes=padding[0],
        halo_error=round(float(across[halo:].max(initial=_LEAST_ERROR)), 4),
    )


def _errors(profiles: Array) -> Array:
    """For each width of halo, from the PSFs' sums (kernel, offset) over the other two axes."""
    radius = profiles.shape[1] // 2
    sides = profiles[:, radius + 1 :], profiles[:, :radius][:, ::-1]
    beyond = np.max([side[:, ::-1].cumsum(1)[:, ::-1] for side in sides], (0, 1))
    return np.asarray(_LEAST_ERROR + _ERROR_PER_LIGHT * beyond)
