"""What a volume's tile needs around it. A widefield PSF has no edge, so a halo leaves an error."""

import numpy as np

from ..model import Array, Footprint, Psfs
from .two_grids import bin_factors, fine_padding

_TOLERANCE = 0.003
_ERROR_PER_LIGHT = 0.1
_LEAST_HALO = 8, 16


def volume_footprint(psf: Psfs, channels: int) -> Footprint:
    kernels = psf.values.reshape(-1, *psf.shape[-3:])
    along, across = (_errors(kernels.sum(others)) for others in ((2, 3), (1, 2)))
    planes, halo = (
        max(int((errors > _TOLERANCE).sum()), least)
        for errors, least in zip((along, across), _LEAST_HALO, strict=True)
    )
    padding, frames = fine_padding(bin_factors(kernels)), psf.sizes["frame"]
    return Footprint(
        halo=halo,
        padding=max(padding[1:]),
        bytes_per_pixel=40 + 34 * frames + (channels - 1) * (8 + 6 * frames),
        halo_planes=planes,
        padding_planes=padding[0],
        halo_error=_TOLERANCE,
    )


def _errors(profiles: Array) -> Array:
    """For each width of halo, from the PSFs' sums (kernel, offset) over the other two axes."""
    radius = profiles.shape[1] // 2
    sides = profiles[:, radius + 1 :], profiles[:, :radius][:, ::-1]
    beyond = np.max([side[:, ::-1].cumsum(1)[:, ::-1] for side in sides], (0, 1))
    return np.asarray(_ERROR_PER_LIGHT * beyond)
