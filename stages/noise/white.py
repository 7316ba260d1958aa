"""Noise that is the same at every level."""

import numpy as np

from ..model import Array, Parameters, stage
from .level import measure_noise


@stage("white", role="noise-model")
def white(blocks: Array, valid: Array, settings: Parameters) -> Array:
    """Measure one variance, on the fine DCT coefficients of the quietest blocks."""
    return np.array([measure_noise(blocks, valid) ** 2])
