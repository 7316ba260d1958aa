"""The slot for a short search inside a stage that compares PSFs fitted to different pixels."""

import numpy as np

from ..measures.patch import Patch
from ..model import Array, Step


class Refit(Step):
    """Gives kernels (frame, 1, dy, dx) for a patch, from a start that is nearly right."""

    role = "refit"

    def __call__(self, patch: Patch, start: Array) -> Array:
        return np.asarray(self.run(patch, start))
