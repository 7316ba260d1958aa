"""Turning PSFs that were estimated patch by patch into one consistent field."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from ... import journal
from ...model import Array, Parameters, Patches, Psfs, centres_of, label_psfs, stage
from ...model.patch import Patch, channels_of
from ...model.psfs import nodes_of
from ...operators.derivatives import gradient_power
from ...operators.fourier import power, transfer
from ...operators.kernels import centroid, extent, normalised, pruned, resized
from ...operators.resampling import rescaled_kernels
from .linearisation import Linearisation, LocalPatches, quartered
from .models import FieldModel, canvas_for, shake_model, smooth_model

_MAX_NODES = 17
_MARGIN = 6  # around the typical patch's PSF, for tails that it missed
_EDGE_WEIGHTS = (8e-3, 4e-4)  # of the ℓ0 term, in the first and the last iteration
_TRIAL_ITERATIONS = 3
_SHAKE_BONUS = 0.05  # the smooth model is the freer, so it must fit clearly better
_MIN_ROLL = 2.7  # pixels; with less, the shake model is one PSF
_DAMPING = 0.02  # of the mean Hessian: keeps a PSF in place where its patch has no edges
_BLANK = 0.1  # a patch with less of the mean Hessian counts as blank
_SMOOTHNESS = 0.1  # the weight of the PSFs' squared Laplacian


class FitField(Parameters):
    shake: bool | None = Field(
        None, description="Model the field as camera shake, or else only as changing smoothly."
    )
    iterations: int = Field(
        12, ge=_TRIAL_ITERATIONS, description="Alternations of the model with all patches."
    )


@stage("fit-field")
def fit_field(patches: Patches, psf: Psfs, settings: FitField) -> Psfs:
    """Fit a model with few degrees of freedom to the patches' PSFs, then to the patches.

    Blank patches and outliers have little influence, so they take their PSFs from the others. Every
    PSF of the first frame has its centroid at the origin, so the picture neither tears nor warps.
    """
    rows, columns = (
        np.linspace(0, side - 1, min(2 * len(line) + 3, _MAX_NODES))
        for side, line in zip(patches.attrs["picture_shape"], nodes_of(psf), strict=True)
    )
    nodes = np.array([(y, x) for y in rows for x in columns])
    typical = np.quantile([extent(kernels, lost=0.03) for kernels in psf.values], 0.75)
    size = int(min(typical + 2 * _MARGIN, patches.sizes["y"] / 2, patches.sizes["x"] / 2)) | 1
    fields = []
    for channel in range(psf.sizes["c"]):
        parts = [channels_of(patches, index)[channel] for index in range(psf.sizes["patch"])]
        kernels = _centred_on_first(normalised(resized(psf.values[:, :, channel], size)))
        model = _best_model(parts, kernels, psf, settings)
        fields.append(_centred_on_first(pruned(model.kernels(nodes), 0.01)))
    field = np.stack(fields, axis=2)
    return label_psfs(resized(field, extent(field)), nodes, psf["frame"].values)


def _best_model(patches: list[Patch], kernels: Array, psf: Psfs, settings: FitField) -> FieldModel:
    """Try the shake model and the smooth one briefly, then fit the better one in full."""
    frames, size = kernels.shape[1], kernels.shape[-1]
    weights = np.geomspace(*_EDGE_WEIGHTS, settings.iterations)
    quadratic = LocalPatches.of(patches, centres_of(psf), size).linearise(kernels, weights[0])
    ys, xs = nodes_of(psf)
    initial = {
        True: shake_model(quadratic.places, frames, size),
        False: smooth_model(quadratic.places, (len(ys), len(xs)), np.median(kernels, axis=0)),
    }
    local = quartered(patches, centres_of(psf), size)
    tried = {
        shake: _alternated(
            _fitted_to_kernels(initial[shake], kernels, quadratic),
            local,
            weights[:_TRIAL_ITERATIONS],
        )
        for shake in (initial if settings.shake is None else [settings.shake])
    }
    journal.trace("energy of the models", (energy for _, energy in tried.values()))
    # Without roll, the shake model is one PSF, and cannot be why the blur changes.
    rolling = True in tried and tried[True][0].roll() > _MIN_ROLL
    bonus = {True: _SHAKE_BONUS if rolling else -1, False: 0}
    shake = min(tried, key=lambda is_shake: tried[is_shake][1] - bonus[is_shake])
    journal.choose("shake", shake)
    return _alternated(tried[shake][0], local, weights[_TRIAL_ITERATIONS:])[0]


def _fitted_to_kernels(model: FieldModel, kernels: Array, quadratic: Linearisation) -> FieldModel:
    """Fit the model to the patches' own kernels, by iteratively reweighted least squares."""
    small = canvas_for(kernels.shape[-1])
    # Each patch found its own origin, so fine detail is not compared.
    hessian = quadratic.hessian * np.exp(-gradient_power(*small))
    seen, robust_weights = transfer(kernels, small), np.ones(len(kernels))
    for _ in range(3):
        weighted = replace(
            quadratic, hessian=hessian * robust_weights[:, None, None], slope=np.zeros(())
        )
        model = _updated(model, weighted, seen)
        residual = power(transfer(model.kernels(quadratic.places), small) - seen).sum(1)
        error = (hessian * residual).sum((1, 2)) / (hessian * power(seen).sum(1)).sum((1, 2))
        robust_weights = 1 / (1 + (error / (2 * np.median(error) + 1e-9)) ** 2)
    return model


def _alternated(model: FieldModel, local: LocalPatches, weights: Array) -> tuple[FieldModel, float]:
    """Alternate a u-step and a fit of the model, for each ℓ0 weight. Also give the edge energy."""
    places, energy = local.centres, np.inf
    for weight in weights:
        kernels = model.kernels(places)
        quadratic = local.linearise(kernels, float(weight))
        spectra = transfer(kernels, canvas_for(kernels.shape[-1]))
        model, places, energy = (
            _updated(model, quadratic, spectra),
            quadratic.places,
            quadratic.energy,
        )
    return model, energy


def _updated(model: FieldModel, quadratic: Linearisation, spectra: Array) -> FieldModel:
    """Minimise the quadratic misfit, which is taken around `spectra` (place, frame, ky, kx)."""
    curvature = quadratic.hessian.mean((1, 2), keepdims=True)
    damping, default = np.full_like(curvature, _DAMPING * curvature.mean()), spectra
    if not model.is_shake:  # a blank area's PSFs are drawn toward those of its neighbours
        damping += curvature.mean() / (1 + (curvature / (_BLANK * curvature.mean())) ** 2)
        distances = np.linalg.norm(quadratic.places[:, None] - quadratic.places, axis=2)
        shares = curvature.ravel() / (1 + distances / (0.1 * distances.max() + 1)) ** 4
        default = np.tensordot(shares / shares.sum(1, keepdims=True), spectra, 1)
    high_pass = (gradient_power(*canvas_for(model.parts.shape[-1])) / 4) ** 2
    hessian = quadratic.hessian + damping + _SMOOTHNESS * curvature * high_pass
    target = quadratic.hessian[:, None] * spectra + quadratic.slope + damping[:, None] * default
    return model.fitted(quadratic.places, hessian, target).pruned(quadratic.places)


def _centred_on_first(field: Array) -> Array:
    """Kernels (place, frame, dy, dx), shifted to centre the first frame's at each place."""
    return np.stack([rescaled_kernels(k, 1, k.shape[-1], centroid(k[0])) for k in field])
