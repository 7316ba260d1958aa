"""Polishing PSFs by their likelihood, which uses the texture that edge-based searches ignore."""

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from scipy import ndimage

from ..model import Array, Parameters, Patches, stage
from ..model.patch import Patch, by_channel, kernels_of
from ..model.psf_estimate import PsfEstimate
from ..operators.kernels import centred, extent, is_point, normalised, resized
from ..scores.spectrum import SceneModel, fit_scene
from ..select.estimates import prefers_polished
from ..solvers.completion import complete_canvas
from .message_passing import refine_kernel

_L1_OFFSET = 0.003  # the ε of the reweighted ℓ1 weights 1 / (h + ε)
_LBFGS_STEPS = 12
_MARGIN = 10  # pixels on each side, into which one frame's PSF may grow
_MAX_UNKNOWNS = 20_000


class Polish(Parameters):
    enabled: bool = Field(True, description="Set to false to pass the PSFs on as they are.")
    weight: NonNegativeFloat = Field(20, description="Weight of the sparse prior on the PSFs.")
    iterations: PositiveInt = Field(
        3, description="Times that the scene's spectrum is fitted anew, for several frames."
    )
    passes: NonNegativeInt = Field(18, description="Iterations of message passing, for one frame.")


@stage("polish-psf")
def polish_psf(patches: Patches, psf: PsfEstimate, settings: Polish) -> PsfEstimate:
    """Recover what edges miss, such as the faint parts of a motion path or a PSF's broad wings.

    One frame shows them in its texture. Several show them by how they differ: this is the
    multichannel constraint with its exact noise covariance (Šroubek and Milanfar, eq. 15). The
    result is kept only if the edges confirm it. A field, and one frame's parametric PSF, are
    passed on as they are.
    """
    rough, several = psf.psfs, psf.psfs.sizes["frame"] > 1
    if not settings.enabled or psf.is_field or (psf.is_parametric and not several):
        return psf
    polish = _polish_several if several else _polish_one
    patches = patches.sel(frame=rough["frame"].values)
    return psf.with_psfs(
        by_channel(patches, lambda p, c: polish(p, kernels_of(rough, c), settings))
    )


def _polish_one(frame: Patch, rough: Array, settings: Polish) -> Array:
    needed = extent(rough, lost=0.002)
    size = min(needed + 2 * _MARGIN, frame.side // 3 | 1)
    if is_point(rough).any() or size < needed or not settings.passes:
        return rough
    part = frame.scoring_region(size + size // 2)
    if not part.std > part.noise[0]:
        return rough
    start = normalised(resized(rough, size))
    polished = refine_kernel(part, start, settings.passes)
    return polished if prefers_polished(part, start, resized(polished, size)) else rough


def _polish_several(patch: Patch, rough: Array, settings: Polish) -> Array:
    """Alternate between the scene's power spectrum and the likeliest kernels under it."""
    size = extent(rough, lost=0.003) + 6
    if is_point(rough).any() or len(rough) * size**2 > _MAX_UNKNOWNS or 2 * size > patch.side:
        return rough
    part, kernels = patch.busiest(max(256, 6 * size)), normalised(resized(rough, size))
    canvas = part.completed(kernels)
    for iteration in range(settings.iterations):
        if iteration:
            complete_canvas(canvas, kernels, part.noise, steps=8)
        model = fit_scene(canvas, kernels, part)
        kernels = _likeliest(model, kernels, settings.weight / max(part.known[0].sum(), 1))
    polished = centred(kernels)
    return polished if prefers_polished(part, rough, polished) else rough


def _likeliest(model: SceneModel, start: Array, sparsity: float) -> Array:
    """Steps of L-BFGS-B on the model's cost plus a reweighted ℓ1 term, over kernels h ≥ 0."""
    from scipy import optimize  # slow to import, and most runs do without

    # The ℓ1 term is made neutral to the kernels' sums, which carry the frames' gains.
    penalty = sparsity / (ndimage.gaussian_filter(start, 0.7, axes=(-2, -1)) + _L1_OFFSET)
    penalty -= (penalty * start).sum((-2, -1), keepdims=True)
    # A diagonal preconditioner: bright pixels of a kernel take larger steps.
    unit = 0.03 * np.sqrt(ndimage.gaussian_filter(start, 1, axes=(-2, -1)) / start.max() + 0.1)

    def cost(point: Array) -> tuple[float, Array]:
        kernels = (point.reshape(start.shape) * unit).astype(np.float32)
        value, gradient = model.cost(kernels)
        return value + float(np.sum(penalty * kernels)), ((gradient + penalty) * unit).ravel()

    limits = {"maxfun": _LBFGS_STEPS, "maxiter": _LBFGS_STEPS, "maxcor": 6, "ftol": 0, "gtol": 0}
    found = optimize.minimize(
        cost,
        (start / unit).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, np.inf),
        options=limits,
    )
    return normalised(found.x.reshape(start.shape) * unit)
