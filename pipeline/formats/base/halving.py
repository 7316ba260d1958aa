"""The step from one level of a pyramid to the next, in TIFF and in the store."""

import numpy as np

from ....stages.model import Array


def halved(block: Array) -> Array:
    """The means of 2 × 2 pixels of a block (c, y, x); an odd last row or column is repeated."""
    even = np.pad(block, [(0, 0), (0, block.shape[1] % 2), (0, block.shape[2] % 2)], mode="edge")
    with np.errstate(invalid="ignore"):
        quarters = even * np.result_type(block.dtype, np.float32).type(0.25)
        pairs = quarters[:, ::2] + quarters[:, 1::2]
        mean = pairs[:, :, ::2] + pairs[:, :, 1::2]
        return np.asarray(mean if block.dtype.kind == "f" else np.rint(mean), block.dtype)
