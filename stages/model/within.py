"""The part of a picture that `--within` selects. All other pixels are copied."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..operators.arrays import Array
from ..operators.boxes import Box, grown, relative
from .source import Source

SOFT_EDGE = 8
"""The pixels over which the restoration fades in, inside the part's outline."""


@dataclass(frozen=True)
class Within:
    box: Box
    """The smallest rectangle that holds the part."""
    mask: Source
    """One channel of the picture's size, which is not zero on the part."""

    @property
    def bounds(self) -> list[tuple[int, int]]:
        return [(span.start, span.stop) for span in self.box]

    def weights(self, box: Box) -> Array:
        """(y, x): 0 outside the part, rising to 1 inside. The picture's border is no outline."""
        wide = grown(box, SOFT_EDGE, self.mask.shape)
        inside = self.mask.read(*wide)[0] != 0
        depth = SOFT_EDGE * inside if inside.all() else ndimage.distance_transform_edt(inside)
        ramp = np.minimum(depth[relative(box, wide)] / SOFT_EDGE, 1)
        return np.asarray(ramp * (2 - ramp), np.float32)
