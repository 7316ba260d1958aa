"""How far several frames are from being one scene under their PSFs."""

import numpy as np

from ..model import Array, Patches, Psfs, centres_of
from ..model.patch import Patch, channels_of, kernels_of, some_patches
from ..operators.blur import Blur
from ..operators.kernels import trimmed
from ..solvers.completion import smoothness


def disagreement(patch: Patch, kernels: Array) -> Array:
    """(frame): the rms residual under the joint Wiener estimate, per degree of freedom.

    It equals the noise's standard deviation if the kernels are exact.
    """
    canvas = patch.completed(kernels)
    blur = Blur(kernels, canvas.known)
    divisor = blur.power.sum(0) + smoothness(float(patch.noise.mean()), canvas.shape)
    residual = (canvas.observed - blur.predict(blur.backproject(canvas.observed) / divisor))[:, 0]
    freedom = 1 - (blur.power / divisor).mean((1, 2, 3))
    squares = np.sum(residual**2 * canvas.known, (1, 2)) / np.maximum(canvas.known.sum((1, 2)), 1)
    return np.asarray(np.sqrt(squares / np.maximum(freedom, 1e-3)))


def excess_variance(patches: Patches, psf: Psfs) -> Array:
    """(frame): the squared disagreement beyond the noise, on a typical patch and channel."""
    found, centres = [], centres_of(patches)
    for index in some_patches(patches, 12):
        channels = channels_of(patches, index)
        for channel, patch in enumerate(channels):
            mixed = range(psf.sizes["c"]) if patches.attrs["colour"] else [channel]
            kernels = np.mean([kernels_of(psf, c, centres[index]) for c in mixed], axis=0)
            kernels = trimmed(kernels, lost=0.001)
            part = patch.scoring_region(kernels.shape[-1])
            found.append(disagreement(part, kernels) ** 2 - patch.noise**2)
    return np.asarray(np.maximum(np.quantile(found, 0.6, axis=0), 0))
