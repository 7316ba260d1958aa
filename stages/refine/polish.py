"""Polishing PSFs by their likelihood, which sees what edges miss."""

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt
from scipy import ndimage

from .. import journal
from ..model import Array, Parameters, Patches, Psfs, stage
from ..model.patch import Patch, by_channel, kernels_of
from ..model.ports import PARAMETRIC, STRENGTH
from ..operators.kernels import centred, extent, is_point, normalised, resized
from ..scores.disagreement import disagreement
from ..scores.edge_energy import edge_energy
from ..scores.spectrum import SceneModel, fit_scene
from ..solvers.completion import complete_canvas
from .message_passing import refined

_FAINT = 0.003  # below this a PSF's value is penalised in full
_SLIGHT = 0.03  # a change of the edges' energy
_EXACT = 1.2  # times the noise: frames that differ by no more follow the model
_STEPS = 12
_ROOM = 10  # pixels on each side, into which one frame's PSF may grow
_MOST_UNKNOWNS = 20_000


class Polish(Parameters):
    enabled: bool = Field(True, description="Set to false to pass the PSFs on as they are.")
    weight: NonNegativeFloat = Field(20, description="Weight of the sparse prior on the PSFs.")
    iterations: PositiveInt = Field(
        3, description="Times that the scene's spectrum is fitted anew, for several frames."
    )
    passes: NonNegativeInt = Field(18, description="Iterations of message passing, for one frame.")


@stage("polish-psf")
def polish_psf(patches: Patches, psf: Psfs, settings: Polish) -> Psfs:
    """Recover what edges miss, such as a trail's faint stretches or a PSF's broad skirt.

    One frame shows them in its texture. Several show them by how they differ: this is the
    multichannel constraint with its exact noise covariance (Šroubek and Milanfar, eq. 15). Both
    also fit whatever the model lacks, so they are kept only where the edges gain, or several frames
    follow the model exactly. A field, and one frame's PSF of a family, are passed on as they are.
    """
    if not settings.enabled or psf.sizes["patch"] > 1:
        return psf
    patches = patches.sel(frame=psf["frame"].values)
    if psf.sizes["frame"] > 1:
        return by_channel(
            patches, lambda patch, c: _of_several(patch, kernels_of(psf, c), settings)
        )
    if psf.attrs.get(PARAMETRIC) or not settings.passes:
        return psf
    polished = by_channel(patches, lambda patch, c: _of_one(patch, kernels_of(psf, c), settings))
    return polished.assign_attrs({STRENGTH: psf.attrs.get(STRENGTH, 1.0)})


def _of_one(frame: Patch, rough: Array, settings: Polish) -> Array:
    needed = extent(rough, lost=0.002)
    size = min(needed + 2 * _ROOM, frame.side // 3 | 1)
    part = frame.to_judge(size + size // 2)
    if is_point(rough).any() or size < needed or not part.contrast > part.noise[0]:
        return rough
    start = normalised(resized(rough, size))
    polished = refined(part, start, settings.passes)
    better = edge_energy(part, resized(polished, size)) < edge_energy(part, start)
    journal.choose("polished", better)
    return polished if better else rough


def _of_several(patch: Patch, rough: Array, settings: Polish) -> Array:
    size = extent(rough, lost=0.003) + 6
    if is_point(rough).any() or len(rough) * size**2 > _MOST_UNKNOWNS or 2 * size > patch.side:
        return rough
    part = patch.busiest(max(256, 6 * size))
    polished = _polished(part, normalised(resized(rough, size)), settings)
    exact = (disagreement(part, polished) < _EXACT * part.noise).all()
    gain = edge_energy(part, rough) - edge_energy(part, polished)
    better = gain > (-_SLIGHT if exact else _SLIGHT)
    journal.choose("polished", better)
    return polished if better else rough


def _polished(patch: Patch, kernels: Array, settings: Polish) -> Array:
    canvas = patch.completed(kernels)
    for iteration in range(settings.iterations):
        if iteration:
            complete_canvas(canvas, kernels, patch.noise, steps=8)
        model = fit_scene(canvas, kernels, float(patch.noise.mean()))
        kernels = _likeliest(model, kernels, settings.weight / max(patch.known[0].sum(), 1))
    return centred(kernels)


def _likeliest(model: SceneModel, start: Array, sparsity: float) -> Array:
    from scipy import optimize  # slow to import, and most runs do without

    # A reweighted ℓ1 term that is neutral to the kernels' sums, which carry the frames' gains.
    penalty = sparsity / (ndimage.gaussian_filter(start, 0.7, axes=(-2, -1)) + _FAINT)
    penalty -= (penalty * start).sum((-2, -1), keepdims=True)
    unit = 0.03 * np.sqrt(ndimage.gaussian_filter(start, 1, axes=(-2, -1)) / start.max() + 0.1)

    def cost(point: Array) -> tuple[float, Array]:
        kernels = (point.reshape(start.shape) * unit).astype(np.float32)
        value, slope = model.cost(kernels)
        return value + float(np.sum(penalty * kernels)), ((slope + penalty) * unit).ravel()

    found = optimize.minimize(
        cost,
        (start / unit).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, np.inf),
        options={"maxfun": _STEPS, "maxiter": _STEPS, "maxcor": 6, "ftol": 0, "gtol": 0},
    )
    return normalised(found.x.reshape(start.shape) * unit)
