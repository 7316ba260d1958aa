"""R∆: each frame, blurred by another's PSF, must equal that other blurred by its own."""

from itertools import combinations

import numpy as np
import xarray as xr
from pydantic import Field
from scipy import ndimage

from ..model import Array, Constraint, Parameters, Patches, stage
from ..model.ports import CONSTRAINT
from ..operators.fourier import fast_length
from ..solvers.gram import check_dense_size, gram


class MultichannelConstraint(Parameters):
    psf_size: int = Field(31, ge=3, description="Side of the PSFs' support, rounded up to odd.")


@stage("multichannel-constraint", per_patch=True, min_frames=2)
def multichannel_constraint(patches: Patches, settings: MultichannelConstraint) -> Constraint:
    """Build the matrix R∆, whose null space holds the PSFs (Šroubek and Milanfar 2012, eq. 17).

    The channels are averaged first.
    """
    size = settings.psf_size | 1
    pairs = zip(patches["value"].values, patches["known"].values, strict=True)
    matrices = [multichannel_matrix(value.mean(1), known, size) for value, known in pairs]
    coords = {name: patches[name] for name in ("patch_y", "patch_x")}
    return xr.DataArray(np.stack(matrices), coords, CONSTRAINT.dims, attrs={"psf_size": size})


def multichannel_matrix(value: Array, known: Array, size: int) -> Array:
    """R∆ for frames (frame, y, x) and an odd support; float32, over (frame, dy, dx) both ways.

    hᵀR∆h sums (∆gⱼ ∗ hᵢ − ∆gᵢ ∗ hⱼ)² over all pairs of frames, at the pixels where both
    convolutions read only known pixels.
    """
    count, area = len(value), size**2
    check_dense_size(count, size)
    margins = [(0, 0)] + [(0, fast_length(side) - side) for side in value.shape[1:]]
    edges = [ndimage.laplace(frame) for frame in np.pad(value.astype(np.float64), margins)]
    reach = (1, size + 2, size + 2)
    valid = ndimage.minimum_filter(np.pad(known, margins), reach, mode="constant")
    matrix = np.zeros((count, area, count, area), np.float32)
    for i, j in combinations(range(count), 2):
        weights = (valid[i] & valid[j]).astype(np.float64)
        pair = gram(np.stack([edges[j], -edges[i]])[None], weights, size).reshape(2, area, 2, area)
        for row, column in np.ndindex(2, 2):
            matrix[(i, j)[row], :, (i, j)[column]] += pair[row, :, column]
    return matrix.reshape(count * area, -1)
