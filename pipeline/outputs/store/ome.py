"""The OME-Zarr description of a store."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...formats.base.metadata import Metadata
from ...formats.zarr.describing import image_attributes
from .levels import Folded, Level

_SAMPLED_PLANES = 16


def describe(levels: Sequence[Level], metadata: Metadata) -> dict[str, Any]:
    overview, count = Folded(levels[-1]), levels[-1].channels
    last = overview.shape[0] // count - 1
    numbers = np.unique(np.linspace(0, last, _SAMPLED_PLANES).round().astype(int))
    planes = np.stack([overview[k * count : (k + 1) * count, :] for k in numbers], 1)
    ranges = [
        (float(np.fmin.reduce(own, None)), float(np.fmax.reduce(own, None))) for own in planes
    ]
    return image_attributes(
        metadata,
        levels[0].tiling.dims,
        {level.name: level.factors for level in levels},
        np.nan_to_num(ranges).tolist(),
        overview.dtype,
    )
